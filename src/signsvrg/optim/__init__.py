"""Optimizers that turn `.grad` into a sign step.

Start with `sign_sgd.py`, the simplest rule, and then read `sign_svrg.py`, the paper's. `base.py` has what they share,
and `snapshot_hooks.py` the hooks through which variance reduction talks to any optimizer.
"""
