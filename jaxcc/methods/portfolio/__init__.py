"""The default: its rule, and a file for each of its methods."""
