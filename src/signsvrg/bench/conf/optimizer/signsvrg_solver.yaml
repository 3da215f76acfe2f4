# @package _global_
# Finds a minimum, with no learning rate, and stops there.
optimizer_name: signsvrg_solver
sets_own_step: true
variance_reduction:
  enabled: true
optimizer:
  _target_: signsvrg.SignSVRGSolver
  _partial_: true
  tol: null
  backend: auto
