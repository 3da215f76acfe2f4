# @package _global_
# python train.py -m experiment=cifar10
# He, Zhang, Ren and Sun, Deep Residual Learning for Image Recognition (2016), section 4.2.
defaults:
  - override /data: cifar10
  - override /model: resnet20

sweep: cifar10
data:
  epochs: 172  # their 64,000 steps
schedule:
  decay: step
  milestones: [0.5, 0.75]
  step_factor: 0.1
decay_norms_and_biases: false
recipe:
  shrinkage: 1.0e-04  # the share by which the paper's SGD shrinks the weights in a step, with its momentum

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,signsvrg_var1,signsvrg_var2,signsgd_plus,signsgd,signum,ef_signsgd,svrg,sgd,adamw,lion
      lr_scale: 0.1,0.3,1,3,10
      seed: 0,1,2
