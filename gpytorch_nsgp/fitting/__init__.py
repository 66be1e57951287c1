"""Fitting in one call."""
