"""Saving and resuming, in one file or on each host's own disk."""
