"""Likelihoods, prediction and Fisher information."""
