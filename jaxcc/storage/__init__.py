"""Checkpoints, identities, migrations and atomic files."""
