# @package _global_
optimizer_name: rmsprop
optimizer:
  _target_: torch.optim.RMSprop
  _partial_: true
  lr: 1.0e-3
