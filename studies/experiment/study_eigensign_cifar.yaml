# @package _global_
# python studies/study.py study_eigensign_cifar --momentum data.root=...
# It is also the base of the untuned runs on images, whose settings are in studies/methods/eigensign_untuned.txt.
defaults: [study_cifar, _self_]

sweep: study_eigensign_cifar
measure_samples: 2048

hydra:
  sweeper:
    params:
      optimizer: eigensign,muon
      lr_scale: 0.5,1,2
