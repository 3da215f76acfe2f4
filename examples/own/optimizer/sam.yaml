# @package _global_
optimizer_name: sam
optimizer:
  _target_: mine.SAM
  _partial_: true
  lr: 0.05
  radius: 0.05
