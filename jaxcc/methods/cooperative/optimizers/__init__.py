"""Subcomponent optimisers, which work on one group at a time."""
