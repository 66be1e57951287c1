"""What a covariance says: eigensurfaces, anisotropy, diagnostics and scores."""
