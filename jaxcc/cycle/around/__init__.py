"""Stages that a problem adds to any algorithm: for whole variables, a spread, constraints and noise."""
