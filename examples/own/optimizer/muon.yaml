# @package _global_
optimizer_name: muon
optimizer:
  _target_: mine.muon
  _partial_: true
  lr: 0.02
  other_lr: 3.0e-3
