"""The parts of an algorithm. They propose batches and accept values, and never see an objective."""
