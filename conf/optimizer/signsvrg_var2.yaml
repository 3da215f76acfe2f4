# @package _global_
# SignSVRG with a noise amplitude for each coordinate.
optimizer_name: signsvrg_var2
variance_reduction:
  enabled: true
schedule:
  final_factor: 0.03  # the radius shrinks with lr, so a decay to zero ends in a burst of snapshots
optimizer:
  _target_: signsvrg.SignSVRG
  _partial_: true
  lr: 2.0e-3
  variant: 2
  lipschitz: auto
  violation_target: 0.3
  q: 1
  period: 20
  radius: null
  weight_decay: 0.0
  backend: auto
