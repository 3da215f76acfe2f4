# @package _global_
# python train.py -m experiment=cifar100
defaults:
  - override /data: cifar100
  - override /model: resnet18

sweep: cifar100
data:
  epochs: 200

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,signsvrg_var1,signsvrg_var2,signsgd_plus,signsgd,signum,ef_signsgd,svrg,sgd,adamw,lion
      lr_scale: 0.1,0.3,1,3,10
      seed: 0,1,2
