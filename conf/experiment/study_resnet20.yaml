# @package _global_
# python scripts/study.py study_resnet20 data.root=...
# The best three of study_cifar, on a short run of a deeper model.
defaults:
  - override /data: imagefolder
  - override /model: resnet20

sweep: study_resnet20
trainer:
  max_epochs: 1
  max_steps: 150

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,adamw,signum
      lr_scale: 0.3,1,3
      seed: 0
