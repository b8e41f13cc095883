"""Finding blocks of variables that interact, and a strategy for each."""
