# @package _global_
# python studies/study.py study_convnext --momentum data.root=...
defaults:
  - override /data: imagefolder
  - override /model: convnext

sweep: study_convnext
default_lr: 0.04
trainer:
  max_epochs: 1
schedule:
  warmup_steps: 20
measure_every_n_epochs: 0
measure_samples: 256

hydra:
  sweeper:
    params:
      optimizer: eigensign,muon
      lr_scale: 0.5,1,2
