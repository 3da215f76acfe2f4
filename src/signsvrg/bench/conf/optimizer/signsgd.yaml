# @package _global_
# The sign of the mini-batch gradient.
optimizer_name: signsgd
default_lr: ${oc.select:recipe.lr.signsgd,3.0e-3}
optimizer:
  _target_: signsvrg.SignSGD
  _partial_: true
  lr: ${default_lr}
  momentum: 0.0
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
