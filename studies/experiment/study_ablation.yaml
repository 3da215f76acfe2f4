# @package _global_
# python studies/study.py study_ablation data.root=...
defaults: [study_mnist, _self_]

sweep: study_ablation

hydra:
  sweeper:
    params:
      optimizer: adaptive_no_noise,adaptive_no_reduction,adaptive_no_momentum
