"""Ways to divide the variables."""
