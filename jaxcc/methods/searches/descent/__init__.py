"""Descents to a local minimum: quasi-Newton steps and, under constraints, SQP."""
