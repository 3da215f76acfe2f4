# @package _global_
# The sign of the momentum.
optimizer_name: signum
optimizer:
  _target_: signsvrg.SignSGD
  _partial_: true
  lr: 1.0e-3
  momentum: 0.9
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
  backend: auto
