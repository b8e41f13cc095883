"""What users call: `minimize`, ask/tell, SciPy's method and `find_groups`."""
