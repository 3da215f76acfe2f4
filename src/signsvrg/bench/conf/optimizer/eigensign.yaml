# @package _global_
# The sign in the eigenbasis of the gradient's covariances for hidden matrices, and AdamW for the rest.
optimizer_name: eigensign
default_lr: ${oc.select:recipe.lr.eigensign,1.0e-2}
optimizer:
  _target_: signsvrg.EigenSign
  _partial_: true
  lr: ${default_lr}
  momentum: ${oc.select:recipe.momentum.eigensign,0.9}
  noise: 0.0
  refresh_every: 10
  max_side: 1024
  adam_betas: [0.9, 0.99]
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
