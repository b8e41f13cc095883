"""Running any stages: the state, the counting, the next batch and the loops. It knows no method."""
