# @package _global_
# python train.py -m experiment=cifar10
defaults:
  - override /data: cifar10
  - override /model: resnet20

sweep: cifar10
data:
  epochs: 160

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,signsvrg_var1,signsvrg_var2,signsgd_plus,signsgd,signum,ef_signsgd,svrg,sgd,adamw,lion
      lr_scale: 0.1,0.3,1,3,10
      seed: 0,1,2
