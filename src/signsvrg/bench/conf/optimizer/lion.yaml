# @package _global_
# Lion (Chen et al., 2023).
optimizer_name: lion
default_lr: ${oc.select:recipe.lr.lion,5.0e-4}
optimizer:
  _target_: lion_pytorch.Lion
  _partial_: true
  lr: ${default_lr}
  betas: [0.9, 0.99]
  weight_decay: ${recipe_decay:${default_lr}}
