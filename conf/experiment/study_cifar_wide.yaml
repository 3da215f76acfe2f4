# @package _global_
# python scripts/study.py study_cifar_wide data.root=...
# The best three of study_cifar on the full-width cnn.
defaults:
  - override /data: imagefolder
  - override /model: cnn

sweep: study_cifar_wide
trainer:
  max_epochs: 3
measure_every_n_epochs: 0

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,adamw,signum
      lr_scale: 0.3,1,3
