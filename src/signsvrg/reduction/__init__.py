"""Variance reduction: snapshots, the full pass, and v = g − α(g̃ − μ) in `.grad`."""
