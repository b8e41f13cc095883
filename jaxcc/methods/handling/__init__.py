"""What a problem adds to any algorithm, one stage to a file: for constraints, noise and the like."""
