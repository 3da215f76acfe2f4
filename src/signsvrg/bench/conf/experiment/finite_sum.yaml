# @package _global_
# python train.py -m experiment=finite_sum
# Minimizes a penalized loss over all the data. For a table, add data=table data.root=FILE, and for CSV data.label=COLUMN.
defaults:
  - override /model: linear
  - override /optimizer: signsvrg_solver

sweep: finite_sum
write_report: true
objective: objective_value
l2: 1.0e-3
max_passes: 80
recipe:
  lr: {adamw: 0.09, signsvrg_var2: 0.006, svrg: 0.6}  # the best on the digits, of a grid of factors of 3
data:
  batch_size: 64
  val_fraction: 0
  test_fraction: 0
trainer:
  accelerator: cpu
  precision: 64-true  # float32 would end every curve near 1e-8

hydra:
  sweeper:
    params:
      optimizer: signsvrg_solver,lbfgs,signsvrg_var2,svrg,adamw
      lr_scale: 0.1,1,10
