"""Choices of group size, and of the next group to visit."""
