"""When ranks average. A driver collects values, hands them to any codec, and puts the mean where it belongs.

`base.py` has `Exchange`, the calls that a training loop makes. `buckets.py` averages DDP's gradients at every step, and
`shards.py` those of FSDP; what they share is in `gradients.py`. `signs.py` exchanges a sign optimizer's own signs.
The driver for local steps is the package `local_steps`. Nothing here needs Lightning.
"""
