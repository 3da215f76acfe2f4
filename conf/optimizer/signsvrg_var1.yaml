# @package _global_
# SignSVRG with one noise amplitude for all coordinates.
optimizer_name: signsvrg_var1
variance_reduction:
  enabled: true
schedule:
  final_factor: 0.03  # the radius shrinks with lr, so a decay to zero ends in a burst of snapshots
optimizer:
  _target_: signsvrg.SignSVRG
  _partial_: true
  lr: 3.0e-3
  variant: 1
  lipschitz: auto
  violation_target: 0.1
  q: 1
  period: 20
  radius: null
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
  backend: auto
