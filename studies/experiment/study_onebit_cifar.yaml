# @package _global_
# python studies/study.py study_onebit_cifar data.root=...
defaults: [study_cifar, _self_]

sweep: study_onebit_cifar
powersgd_rank: 1  # the lowest that sends at least the bits of onebit
trainer:
  devices: 4
  accelerator: cpu

hydra:
  sweeper:
    params:
      optimizer: adamw
      exchange: allreduce,onebit,powersgd
