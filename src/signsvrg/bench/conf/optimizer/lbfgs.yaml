# @package _global_
# L-BFGS on the whole training set, with a line search. An epoch is one step.
optimizer_name: lbfgs
sets_own_step: true
full_batch: true
trainer:
  max_epochs: 300
optimizer:
  _target_: torch.optim.LBFGS
  _partial_: true
  history_size: 50
  line_search_fn: strong_wolfe
  max_iter: 1
  max_eval: 26  # which allows the line search its usual 25 evaluations
  tolerance_grad: 0.0
  tolerance_change: 0.0
