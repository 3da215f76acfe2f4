# @package _global_
# The sign of the full gradient. An epoch is one step, so it needs many.
optimizer_name: signgd
full_batch: true
trainer:
  max_epochs: 100
optimizer:
  _target_: signsvrg.SignSGD
  _partial_: true
  lr: 1.0e-2
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
  backend: auto
