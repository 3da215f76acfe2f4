# @package _global_
# python train.py -m experiment=finite_sum
# Minimizes a penalized loss over a whole table. For one of your own, add data.root=FILE, and for CSV data.label=COLUMN.
defaults:
  - override /data: table
  - override /model: linear
  - override /optimizer: signsvrg_solver

sweep: finite_sum
report: true
objective: objective_value
l2: 1.0e-4
max_passes: 60
data:
  val_fraction: 0
  test_fraction: 0
trainer:
  accelerator: cpu
  precision: 64-true  # float32 would end every curve near 1e-8

hydra:
  sweeper:
    params:
      optimizer: signsvrg_solver,lbfgs,signsvrg_var2,svrg,adamw
      lr_scale: 3,10,30,100,300
