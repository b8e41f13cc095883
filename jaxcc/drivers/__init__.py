"""Ways to drive an algorithm: compiled, from the host, over devices, with checkpoints."""
