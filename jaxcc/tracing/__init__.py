"""From a user's function to a program and its data. It leans most on JAX's inner workings."""
