"""From a user's function to a program and its data. All that leans on JAX's inner workings is here."""
