# @package _global_
# The settings of Trainer(strategy="svrg_auto").
exchange: twobit
island_size: node
local_checkpoints: true
sync_every: auto
