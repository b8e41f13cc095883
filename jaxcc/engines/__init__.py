"""Ways to advance runs: fused, batch by batch, over devices and with workers."""
