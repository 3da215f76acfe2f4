# @package _global_
# python scripts/study.py study_ablation data.root=...
defaults:
  - override /data: mnist
  - override /model: mlp

sweep: study_ablation
trainer:
  max_epochs: 5

hydra:
  sweeper:
    params:
      optimizer: adaptive_no_noise,adaptive_no_reduction,adaptive_no_momentum
      lr_scale: 0.3,1,3
