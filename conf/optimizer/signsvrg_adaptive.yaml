# @package _global_
# Our extension: momentum, a learned noise amplitude, and frequent snapshots from a sample.
optimizer_name: signsvrg_adaptive
variance_reduction:
  enabled: true
optimizer:
  _target_: signsvrg.AdaptiveSignSVRG
  _partial_: true
  lr: 2.0e-3
  momentum: 0.9
  peak_decay: 0.98
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
  backend: auto
