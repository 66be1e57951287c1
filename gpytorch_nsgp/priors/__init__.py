"""GPyTorch priors that know their curvature. None depends on units, and each is registered on its module."""
