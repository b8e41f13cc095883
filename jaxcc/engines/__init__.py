"""Advancing runs: fused, batch by batch, or over devices."""
