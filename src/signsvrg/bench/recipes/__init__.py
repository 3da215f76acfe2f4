"""Configs that Hydra searches last, so that a user's own file of the same name keeps its meaning."""
