# @package _global_
# Muon for the hidden matrices and AdamW for the rest, at one learning rate.
optimizer_name: muon
default_lr: ${oc.select:recipe.lr.muon,6.0e-3}
optimizer:
  _target_: signsvrg.bench.baselines.muon
  _partial_: true
  lr: ${default_lr}
  momentum: ${oc.select:recipe.momentum.muon,0.95}
  betas: [0.9, 0.999]
  weight_decay: ${recipe_decay:${default_lr}}
