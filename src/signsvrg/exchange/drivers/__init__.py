"""When ranks average. A driver collects values, hands them to any averager, and puts the mean where it belongs.

`base.py` has `Exchange`, the calls that a training loop makes. `buckets.py` averages DDP's gradients at every step, and
`shards.py` those of FSDP; what they share is in `gradients.py`. `rounds/` averages pseudo-gradients after local steps.
"""
