# @package _global_
# SignSVRG with a noise amplitude for each coordinate.
optimizer_name: signsvrg_var2
default_lr: ${oc.select:recipe.lr.signsvrg_var2,2.0e-3}
variance_reduction:
  enabled: true
schedule:
  final_factor: 0.03  # the radius shrinks with lr, so a decay to zero ends in a burst of snapshots
# Under mean and vote each rank clips its own v, which is a bias on unlike shards. So less of it is allowed there.
by_exchange:
  mean: {violation_target: 0.1, period: 10}
  vote: {violation_target: 0.1, period: 10}
optimizer:
  _target_: signsvrg.SignSVRG
  _partial_: true
  lr: ${default_lr}
  variant: 2
  lipschitz: auto
  violation_target: ${oc.select:by_exchange.${exchange}.violation_target,0.3}
  q: 1
  period: ${oc.select:by_exchange.${exchange}.period,20}
  radius: null
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
