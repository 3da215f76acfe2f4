"""What ranks send each other, and how many bits that takes. Nothing here needs Lightning.

Two questions are kept apart. `averagers/` says how values are averaged: in floats, or compressed. `drivers/` says when:
at every step in DDP's buckets or FSDP's shards, or after a round of local steps. Any driver takes any averager.
`signs/` exchanges a sign optimizer's own signs, and `comm/` knows who talks to whom.

Start with `catalog.py`, which turns a user's `Settings` into a driver, and then read `averagers/base.py`.
"""
