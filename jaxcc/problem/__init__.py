"""What is minimised: bounds, objective and declared structure. Imports no other layer."""
