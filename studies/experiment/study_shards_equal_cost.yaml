# @package _global_
# python studies/study.py study_shards_equal_cost data.root=...
# The best 1-bit rival of study_shards, given about as many bits and gradients as the adaptive method spends there.
defaults: [study_shards, _self_]

sweep: study_shards_equal_cost
trainer:
  max_epochs: 10
  val_check_interval: 1.0

hydra:
  sweeper:
    params:
      optimizer: ef_signsgd
