"""Covariances from features, in two back ends behind one dispatch point.

``formula.py`` and ``slopes.py`` hold the mathematics. The portable back end runs them on tensors, and ``cpu/``
traces them into vector instructions.
"""
