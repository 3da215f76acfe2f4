# @package _global_
# python studies/study.py study_eigensign_cifar --momentum data.root=...
defaults: [study_cifar, _self_]

sweep: study_eigensign_cifar
measure_samples: 2048

hydra:
  sweeper:
    params:
      optimizer: eigensign,muon
      lr_scale: 0.5,1,2
