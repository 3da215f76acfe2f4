"""Trains any task under Lightning: batches and shards, the schedule, costs, checkpoints and preemption.

Start with `assembly.py`, which builds the Trainer. `learner.py` is its LightningModule, `feed.py` its data module, and
`recorder.py` the callback that writes the log.
"""
