# @package _global_
# python scripts/study.py study_cifar data.root=...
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
      optimizer: signsvrg_adaptive,adamw,sgd,signum,signsgd,signsvrg_var2
      lr_scale: 0.3,1,3
