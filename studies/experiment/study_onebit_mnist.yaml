# @package _global_
# python studies/study.py study_onebit_mnist data.root=...
defaults: [study_shards, _self_]

sweep: study_onebit_mnist
powersgd_rank: 4  # the lowest that sends at least the bits of onebit

hydra:
  sweeper:
    params:
      optimizer: sgd
      exchange: allreduce,onebit,powersgd
