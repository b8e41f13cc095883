"""The descent for a sum of squares. Start with `gauss_newton.py`."""
