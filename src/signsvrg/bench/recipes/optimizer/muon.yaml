# @package _global_
# Muon for the hidden matrices and AdamW for the rest, at one learning rate.
optimizer_name: muon
optimizer:
  _target_: signsvrg.bench.training.muon.muon
  _partial_: true
  lr: 6.0e-3
  momentum: 0.95
  betas: [0.9, 0.999]
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
