# @package _global_
# Our extension: momentum, a learned noise amplitude, and frequent snapshots from a sample.
optimizer_name: signsvrg_adaptive
default_lr: ${oc.select:recipe.lr.signsvrg_adaptive,2.0e-3}
variance_reduction:
  enabled: true
optimizer:
  _target_: signsvrg.AdaptiveSignSVRG
  _partial_: true
  lr: ${default_lr}
  momentum: ${oc.select:recipe.momentum.signsvrg_adaptive,0.9}
  peak_decay: 0.98
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
