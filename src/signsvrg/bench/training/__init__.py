"""Trains any task under Lightning: batches and shards, the schedule, costs, checkpoints and preemption."""
