# @package _global_
# SGD with momentum.
optimizer_name: sgd
optimizer:
  _target_: torch.optim.SGD
  _partial_: true
  lr: 0.1
  momentum: 0.9
  nesterov: false
  weight_decay: 0.0
