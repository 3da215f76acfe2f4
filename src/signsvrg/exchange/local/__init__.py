"""Local steps: ranks train apart for a round, and then agree on how far they moved."""
