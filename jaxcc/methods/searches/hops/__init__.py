"""Hops between local minima, which wrap a descent."""
