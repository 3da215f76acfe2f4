# @package _global_
# python studies/study.py study_local_mnist --methods studies/methods/local_mnist.txt data.root=...
defaults: [study_shards, _self_]

sweep: study_local_mnist
measure_every_n_epochs: 0
measure_samples: 2048
trainer:
  val_check_interval: 0.5

hydra:
  sweeper:
    params:
      lr_scale: 0.5,1,2
