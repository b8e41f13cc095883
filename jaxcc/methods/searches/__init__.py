"""The searches that the default shares its budget among. Each owns its state and its settings."""
