# @package _global_
# python studies/study.py study_vit --momentum data.root=...
# Muon does better than that finds with optimizer.lr=0.01 optimizer.momentum=0.8.
defaults:
  - override /data: imagefolder
  - override /model: vit

sweep: study_vit
default_lr: 0.005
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
