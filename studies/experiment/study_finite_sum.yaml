# @package _global_
# studies/solver/finite_sums.py runs it, with the settings of each of its five problems.
defaults:
  - override /data: table
  - override /model: linear

sweep: ${data.name}
objective: objective_value
max_passes: 60
fixed_batches: true
logger:
  wandb: null
data:
  batch_size: 512
  val_fraction: 0
  test_fraction: 0
trainer:
  accelerator: cpu
  precision: 64-true
  enable_checkpointing: false
  log_every_n_steps: 0

hydra:
  sweeper:
    params:
      optimizer: signsvrg_solver,lbfgs,adamw,svrg,signsvrg_var2,signsvrg_var1,signsgd
      lr_scale: 0.3,1,3
