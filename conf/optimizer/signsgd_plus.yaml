# @package _global_
# SignSGD with uniform noise under the sign.
optimizer_name: signsgd_plus
optimizer:
  _target_: signsvrg.SignSGDPlus
  _partial_: true
  lr: 3.0e-3
  bound: 3.0e-3
  weight_decay: ${oc.select:recipe.weight_decay.${optimizer_name},0.0}
  backend: auto
