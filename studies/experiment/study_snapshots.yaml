# @package _global_
# python train.py --config-dir studies -m experiment=study_snapshots data.root=...
# On CIFAR-10: experiment=study_cifar_fast with these sweeps and one seed, data.epochs=2 and model.network.widths=[8,24,32].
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
