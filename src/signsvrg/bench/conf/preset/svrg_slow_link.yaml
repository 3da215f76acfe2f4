# @package _global_
# The settings of Trainer(strategy="svrg_slow_link").
exchange: twobit
island_size: node
local_checkpoints: true
