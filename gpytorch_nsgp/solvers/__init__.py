"""The algebra of a Gaussian model, exactly or by Vecchia: its likelihood, its information, and kriging."""
