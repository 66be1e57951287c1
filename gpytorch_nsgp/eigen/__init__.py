"""Eigensurfaces and functional principal components."""
