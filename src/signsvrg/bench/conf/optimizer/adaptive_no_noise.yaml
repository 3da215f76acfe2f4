# @package _global_
# An ablation of signsvrg_adaptive. Without its noise, it is Signum on the same v.
defaults: [signum, _self_]

optimizer_name: adaptive_no_noise
variance_reduction:
  enabled: true
  every_n_steps: 20
  reference_batches: 32
