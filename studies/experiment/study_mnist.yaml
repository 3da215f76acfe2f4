# @package _global_
# python studies/study.py study_mnist data.root=...
defaults:
  - override /data: mnist
  - override /model: mlp

sweep: study_mnist
trainer:
  max_epochs: 5

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,adamw,sgd,signum,lion,signsgd,signsgd_plus,ef_signsgd,svrg,signsvrg_var2,signsvrg_var1,signgd,ssvr,mars
      lr_scale: 0.3,1,3
