# @package _global_
# python train.py experiment=cifar10_fast optimizer=muon
# After Jordan, 94% on CIFAR-10 in 3.29 Seconds on a Single GPU (arXiv:2404.00498). See docs/cifar.md.
defaults:
  - override /data: cifar10
  - override /model: airbench

sweep: cifar10_fast
data:
  on_device: true
  epochs: 8
  batch_size: 256
  label_smoothing: 0.2
  shift: 2
  shift_fill: reflect
  flip: alternating
schedule:
  decay: linear
  warmup_steps: 20
decay_norms_and_biases: false
vector_lr_scale: ${oc.select:recipe.vector_lr_scale.${optimizer_name},null}
measure_every_n_epochs: 0
measure_samples: 2048
recipe:
  nesterov: true
  shrinkage: 4.0e-3  # the share by which weight decay shrinks the weights in a step, about as in the paper
  vector_lr_scale: {sgd: 64, svrg: 64}
  momentum: {sgd: 0.8, muon: 0.8, eigensign: 0.8, adamw: 0.6, signsvrg_adaptive: 0.8}
  lr:
    # Tuned in study_cifar_fast.
    muon: 0.1
    eigensign: 0.07
    adamw: 0.01
    sgd: 1.6
    signsgd: 0.01
    signsvrg_var2: 0.01
    signsvrg_adaptive: 0.02
    # Guesses, from those and from each optimizer's default.
    lion: 0.003
    signum: 0.005
    signsgd_plus: 0.005
    signsvrg_var1: 0.02
    svrg: 2.0
    ef_signsgd: 4.0
    ssvr: 0.003
    mars: 0.01
    soap: 0.05

hydra:
  sweeper:
    params:
      optimizer: eigensign,muon,sgd,adamw,signsgd,signsvrg_eigen,signsvrg_adaptive,signsvrg_var2
      lr_scale: 0.5,1,2
