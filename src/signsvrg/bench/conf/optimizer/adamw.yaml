# @package _global_
# AdamW.
optimizer_name: adamw
default_lr: ${oc.select:recipe.lr.adamw,3.0e-3}
optimizer:
  _target_: torch.optim.AdamW
  _partial_: true
  lr: ${default_lr}
  betas: ["${oc.select:recipe.momentum.adamw,0.9}", 0.999]
  eps: 1.0e-8
  weight_decay: ${recipe_decay:${default_lr}}
  fused: null
