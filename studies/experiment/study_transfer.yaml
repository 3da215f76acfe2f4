# @package _global_
# python studies/study.py study_transfer data.root=...
# That tunes AdamW. For ours at its default: train.py -m with optimizer=signsvrg_adaptive lr_scale=1 seed=0,1,2
defaults:
  - override /data: fashion_mnist
  - override /model: resnet20

sweep: study_transfer
trainer:
  max_epochs: 1
measure_every_n_epochs: 0

hydra:
  sweeper:
    params:
      optimizer: adamw
      lr_scale: 0.3,1,3
