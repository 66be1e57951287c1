"""How values depend on the sum of the terms: noise, transforms, and laws that are not Gaussian."""
