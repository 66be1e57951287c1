"""What is assumed: a sum of terms and a likelihood, and the options that choose them."""
