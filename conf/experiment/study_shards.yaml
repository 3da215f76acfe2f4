# @package _global_
# python scripts/study.py study_shards data.root=...
defaults:
  - override /data: mnist
  - override /model: mlp

sweep: study_shards
data:
  partition: by_label
trainer:
  max_epochs: 3
  accelerator: cpu
  devices: 8
exchange: ${oc.select:exchanges.${optimizer_name},mean}
exchanges:
  signsgd: vote
  signum: vote
  sgd: allreduce

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,sgd,ef_signsgd,signsgd,signum
      lr_scale: 0.3,1,3
