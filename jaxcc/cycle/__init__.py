"""The cycle: joins parts into an algorithm, and runs it as pure JAX."""
