"""How any model is taken to its mode, and how terms are chosen."""
