# @package _global_
# python scripts/study.py study_shards_ablation data.root=...
defaults: [study_shards, _self_]

sweep: study_shards_ablation

hydra:
  sweeper:
    params:
      optimizer: adaptive_no_noise,adaptive_no_reduction,adaptive_no_momentum
