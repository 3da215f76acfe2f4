# @package _global_
# python train.py -m experiment=cifar100
# The ResNet-18 baseline of DeVries and Taylor, Improved Regularization of Convolutional Neural Networks with Cutout (2017).
defaults:
  - override /data: cifar100
  - override /model: resnet18

sweep: cifar100
data:
  epochs: 200
schedule:
  decay: step
  milestones: [0.3, 0.6, 0.8]
  step_factor: 0.2
decay_norms_and_biases: false
recipe:
  nesterov: true
  shrinkage: 5.0e-04  # the share by which the paper's SGD shrinks the weights in a step, with its momentum

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,signsvrg_var1,signsvrg_var2,signsgd_plus,signsgd,signum,ef_signsgd,svrg,sgd,adamw,lion
      lr_scale: 0.1,0.3,1,3,10
      seed: 0,1,2
