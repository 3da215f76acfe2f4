"""Saving and resuming, in one file or on each host's own disk.

Start with `saving.py`, where one object is one save, and `files.py`, which shows what ends up on a disk. In
`resuming.py` the ranks agree on what to go on from, and `position.py` puts the loaders back to the right batch.
"""
