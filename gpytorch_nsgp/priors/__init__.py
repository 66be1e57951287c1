"""What is believed before the data. No prior depends on units, and each is stated by the module that it is about."""
