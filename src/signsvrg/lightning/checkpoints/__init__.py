"""Saving and resuming, in one file or on each host's own disk.

Start with `saving.py`, where one object is one save, and `files.py`, which shows what ends up on a disk.
`rendezvous.py` starts a run: there the ranks learn their hosts, and agree by `resuming.py` on what to go on from.
`position.py` puts the loaders back to the right batch.
"""
