# @package _global_
# Lion (Chen et al., 2023).
optimizer_name: lion
optimizer:
  _target_: lion_pytorch.Lion
  _partial_: true
  lr: 5.0e-4
  betas: [0.9, 0.99]
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
