# @package _global_
# python train.py -m experiment=study_cifar_wide data.root=...
# The best three of study_cifar on the full-width cnn, at the learning rates that won there, which are their defaults.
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
      seed: 0,1,2
