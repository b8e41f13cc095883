"""Grids of runs, and their folder."""
