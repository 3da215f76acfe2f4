# @package _global_
# An ablation of signsvrg_adaptive. With α = 0, v is the plain gradient; the extra pass still runs, and is counted.
defaults: [signsvrg_adaptive, _self_]

optimizer_name: adaptive_no_reduction
variance_reduction:
  coefficient: 0
  every_n_steps: 1000000
  reference_batches: 1
