"""What a fit finds out about its data and about itself, for the self-checks."""
