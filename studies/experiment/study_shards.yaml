# @package _global_
# python studies/study.py study_shards data.root=...
defaults: [skewed_shards, _self_]

sweep: study_shards
trainer:
  max_epochs: 3
  accelerator: cpu
  val_check_interval: 0.25

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,sgd,ef_signsgd,signsgd,signum
      lr_scale: 0.3,1,3
      seed: 0
