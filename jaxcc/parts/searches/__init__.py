"""Searches that work on whole vectors."""
