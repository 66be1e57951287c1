"""What the variables are for, and where their points lie."""
