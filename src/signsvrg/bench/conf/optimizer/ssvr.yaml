# @package _global_
# SSVR (Jiang et al., arXiv:2406.00489): the sign of STORM's estimate. Its first batch is as large as the others.
optimizer_name: ssvr
default_lr: ${oc.select:recipe.lr.ssvr,1.0e-3}
variance_reduction:
  enabled: true
  estimator: recursive
  coefficient: 0.9  # the paper's 1 − β
optimizer:
  _target_: signsvrg.SignSGD
  _partial_: true
  lr: ${default_lr}
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
