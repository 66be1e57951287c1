"""Observations, and the columns that they come with."""
