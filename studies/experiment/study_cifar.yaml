# @package _global_
# The base of the studies on CIFAR-10 as an image folder, with the plain network.
defaults:
  - override /data: imagefolder
  - override /model: cnn

sweep: study_cifar
trainer:
  max_epochs: 3
model:
  network:
    widths: [16, 32, 64]  # half of the default, at a quarter of its cost
measure_every_n_epochs: 0

hydra:
  sweeper:
    params:
      optimizer: adamw
      lr_scale: 0.3,1,3
