# @package _global_
# An ablation of signsvrg_adaptive.
defaults: [signsvrg_adaptive, _self_]

optimizer_name: adaptive_no_momentum
optimizer:
  momentum: 0.0
