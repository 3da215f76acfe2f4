# @package _global_
# python train.py --config-dir studies -m experiment=study_snapshots data.root=...
# On CIFAR-10: experiment=study_rules with these sweeps.
defaults:
  - override /data: mnist
  - override /model: mlp

sweep: study_snapshots
measure_every_n_epochs: 0
trainer:
  max_epochs: 4

hydra:
  sweeper:
    params:
      optimizer: adamw,sgd,muon,eigensign
      variance_reduction.enabled: false,true
      seed: 0,1,2
