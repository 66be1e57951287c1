"""A model given its data: predictions, draws and densities."""
