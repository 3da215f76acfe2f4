# @package _global_
# python train.py -m experiment=mnist
defaults:
  - override /data: mnist
  - override /model: mlp

sweep: mnist
data:
  epochs: 20

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,signsvrg_var1,signsvrg_var2,signsgd_plus,signsgd,signum,ef_signsgd,svrg,sgd,adamw,lion,signgd
      lr_scale: 0.1,0.3,1,3,10
      seed: 0,1,2
