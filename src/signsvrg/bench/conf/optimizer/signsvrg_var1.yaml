# @package _global_
# SignSVRG with one noise amplitude for all coordinates.
optimizer_name: signsvrg_var1
default_lr: ${oc.select:recipe.lr.signsvrg_var1,3.0e-3}
variance_reduction:
  enabled: true
schedule:
  final_factor: 0.03  # the radius shrinks with lr, so a decay to zero ends in a burst of snapshots
optimizer:
  _target_: signsvrg.SignSVRG
  _partial_: true
  lr: ${default_lr}
  variant: 1
  lipschitz: auto
  violation_target: 0.1
  q: 1
  period: 20
  radius: null
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
