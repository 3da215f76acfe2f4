# @package _global_
# The sign of the momentum.
optimizer_name: signum
default_lr: ${oc.select:recipe.lr.signum,1.0e-3}
optimizer:
  _target_: signsvrg.SignSGD
  _partial_: true
  lr: ${default_lr}
  momentum: 0.9
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
