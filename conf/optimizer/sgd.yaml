# @package _global_
# SGD with momentum.
optimizer_name: sgd
optimizer:
  _target_: torch.optim.SGD
  _partial_: true
  lr: 0.1
  momentum: 0.9
  nesterov: ${oc.select:recipe.nesterov,false}
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
