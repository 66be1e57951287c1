"""Fitting a GPyTorch model that a user has built."""
