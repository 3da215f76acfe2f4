# @package _global_
# The settings of Trainer(strategy="svrg_very_slow_link").
exchange: twobit
island_size: node
local_checkpoints: true
sync_every: 8
orthogonalize: auto
overlap_steps: 2
