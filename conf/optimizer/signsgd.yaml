# @package _global_
# The sign of the mini-batch gradient.
optimizer_name: signsgd
optimizer:
  _target_: signsvrg.SignSGD
  _partial_: true
  lr: 3.0e-3
  momentum: 0.0
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
  backend: auto
