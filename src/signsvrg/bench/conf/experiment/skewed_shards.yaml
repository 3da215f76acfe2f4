# @package _global_
# python train.py -m experiment=skewed_shards
defaults:
  - override /data: mnist
  - override /model: mlp

sweep: skewed_shards
data:
  epochs: 20
  partition: by_label
trainer:
  devices: 8

# Each method with the exchange that its paper gives it.
exchange: ${oc.select:exchanges.${optimizer_name},mean}
exchanges:
  signsgd: vote
  signum: vote
  sgd: allreduce

hydra:
  sweeper:
    params:
      optimizer: signsvrg_adaptive,signsvrg_var2,signsgd_plus,signsgd,signum,ef_signsgd,sgd
      lr_scale: 0.1,0.3,1,3,10
      seed: 0,1,2
