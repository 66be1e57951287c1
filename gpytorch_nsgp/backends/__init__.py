"""Covariances from features, in three back ends behind one dispatch point.

``formula.py`` and ``slopes.py`` hold the mathematics. The portable back end runs them on tensors, ``cpu/`` traces them
into vector instructions, and ``gpu/`` into Triton.
"""
