"""What is assumed: the options, the mean, the noise, the fields' bases, and the priors."""
