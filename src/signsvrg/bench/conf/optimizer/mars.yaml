# @package _global_
# MARS-AdamW (Yuan et al., arXiv:2411.10438) in its exact form, at two gradients a sample.
optimizer_name: mars
default_lr: ${oc.select:recipe.lr.mars,3.0e-3}
variance_reduction:
  enabled: true
  estimator: recursive
optimizer:
  _target_: signsvrg.bench.baselines.MARS
  _partial_: true
  lr: ${default_lr}
  betas: [0.95, 0.99]
  gamma: 0.025
  eps: 1.0e-8
  weight_decay: ${recipe_decay:${default_lr}}
