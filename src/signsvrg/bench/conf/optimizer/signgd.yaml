# @package _global_
# The sign of the full gradient. An epoch is one step, so it needs many.
optimizer_name: signgd
default_lr: ${oc.select:recipe.lr.signgd,1.0e-2}
full_batch: true
trainer:
  max_epochs: 100
optimizer:
  _target_: signsvrg.SignSGD
  _partial_: true
  lr: ${default_lr}
  weight_decay: ${recipe_decay:${default_lr}}
  backend: auto
