# @package _global_
# EigenSign on the variance-reduced gradient, with frequent snapshots from a sample.
defaults: [eigensign, _self_]

optimizer_name: signsvrg_eigen
variance_reduction:
  enabled: true
