# @package _global_
# SGD on variance-reduced gradients, with a snapshot each epoch.
optimizer_name: svrg
default_lr: ${oc.select:recipe.lr.svrg,0.2}
variance_reduction:
  enabled: true
  coefficient: 1
optimizer:
  _target_: torch.optim.SGD
  _partial_: true
  lr: ${default_lr}
  momentum: 0.0
  weight_decay: ${recipe_decay:${default_lr},${.momentum}}
