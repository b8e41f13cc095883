"""The stages that handle constraints, noise, whole numbers and open bounds, for any algorithm."""
