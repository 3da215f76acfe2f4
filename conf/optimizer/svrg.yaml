# @package _global_
# SGD on variance-reduced gradients, with a snapshot each epoch.
optimizer_name: svrg
variance_reduction:
  enabled: true
optimizer:
  _target_: torch.optim.SGD
  _partial_: true
  lr: 0.2
  momentum: 0.0
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
