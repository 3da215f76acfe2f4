# @package _global_
# Scaled signs with error feedback.
optimizer_name: ef_signsgd
default_lr: ${oc.select:recipe.lr.ef_signsgd,0.5}
optimizer:
  _target_: signsvrg.EFSignSGD
  _partial_: true
  lr: ${default_lr}
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
