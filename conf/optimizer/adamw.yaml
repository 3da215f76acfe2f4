# @package _global_
# AdamW.
optimizer_name: adamw
optimizer:
  _target_: torch.optim.AdamW
  _partial_: true
  lr: 3.0e-3
  betas: [0.9, 0.999]
  eps: 1.0e-8
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
  fused: null
