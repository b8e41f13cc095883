"""The algorithms: their stages, their named recipes, and the binding of a recipe to a problem."""
