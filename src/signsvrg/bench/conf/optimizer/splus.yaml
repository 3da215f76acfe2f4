# @package _global_
# SPlus (Frans et al., arXiv:2506.07254): the plain sign in that eigenbasis, evaluated at a running mean of the weights.
# Needs pytorch-optimizer, whose defaults for the last three settings are meant for runs of many thousand steps.
optimizer_name: splus
default_lr: ${oc.select:recipe.lr.splus,0.5}
optimizer:
  _target_: pytorch_optimizer.SPlus
  _partial_: true
  lr: ${default_lr}  # it divides this by the mean of a matrix's sides
  weight_decay: ${recipe_decay:${default_lr}}
  betas: [0.9, 0.95]
  inverse_steps: 10
  ema_rate: 0.95
