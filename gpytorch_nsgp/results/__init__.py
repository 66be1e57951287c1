"""What a fit gives: predictions, self-checks, a summary and the model file."""
