"""Getting the values of a batch: from compiled code, plain Python or workers."""
