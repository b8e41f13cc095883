"""XLA's options, buffers and the cache."""
