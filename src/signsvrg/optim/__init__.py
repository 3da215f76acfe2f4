"""Optimizers that turn `.grad` into a sign step."""
