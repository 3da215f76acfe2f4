# @package _global_
# SignSGD with uniform noise under the sign.
optimizer_name: signsgd_plus
default_lr: ${oc.select:recipe.lr.signsgd_plus,3.0e-3}
optimizer:
  _target_: signsvrg.SignSGDPlus
  _partial_: true
  lr: ${default_lr}
  bound: 3.0e-3
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
