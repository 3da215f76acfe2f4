# @package _global_
# python train.py -m experiment=study_resnet20 data.root=...
# The best three of study_cifar, at the learning rates that won there.
defaults:
  - override /data: imagefolder
  - override /model: resnet20

sweep: study_resnet20
trainer:
  max_epochs: 1
  max_steps: 150
lr_scale: ${oc.select:lr_scales.${optimizer_name},1}
lr_scales:
  signsvrg_adaptive: 3

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,adamw,signum
