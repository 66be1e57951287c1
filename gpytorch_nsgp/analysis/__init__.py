"""What a covariance says: anisotropy, diagnostics and scores."""
