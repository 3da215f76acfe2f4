# @package _global_
optimizer_name: schedule_free
optimizer:
  _target_: schedulefree.AdamWScheduleFree
  _partial_: true
  lr: 0.01
schedule:
  decay: constant
