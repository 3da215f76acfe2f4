# @package _global_
# SGD with momentum.
optimizer_name: sgd
default_lr: ${oc.select:recipe.lr.sgd,0.1}
optimizer:
  _target_: torch.optim.SGD
  _partial_: true
  lr: ${default_lr}
  momentum: ${oc.select:recipe.momentum.sgd,0.9}
  nesterov: ${oc.select:recipe.nesterov,false}
  weight_decay: ${recipe_decay:${default_lr},${.momentum}}
