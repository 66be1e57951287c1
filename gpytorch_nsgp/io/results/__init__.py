"""From the arrays that a fit gives back to labels, and to files."""
