# @package _global_
# SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of the gradient's covariances. Needs pytorch-optimizer.
optimizer_name: soap
default_lr: ${oc.select:recipe.lr.soap,6.0e-3}
optimizer:
  _target_: pytorch_optimizer.SOAP
  _partial_: true
  lr: ${default_lr}
  betas: [0.95, 0.99]
  precondition_frequency: 10
  weight_decay: ${recipe_decay:${default_lr}}
