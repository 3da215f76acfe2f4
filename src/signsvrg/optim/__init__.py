"""Optimizers that turn `.grad` into a sign step. Each method is in the file of its name.

Start with `sign_sgd.py`, the simplest rule, and then read `sign_svrg.py`, the paper's. `base.py` has what they share,
and `snapshot.py` the hooks through which variance reduction talks to any optimizer.
"""
