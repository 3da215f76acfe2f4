# @package _global_
# Scaled signs with error feedback.
optimizer_name: ef_signsgd
optimizer:
  _target_: signsvrg.EFSignSGD
  _partial_: true
  lr: 0.5
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
  backend: auto
