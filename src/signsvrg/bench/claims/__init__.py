"""`signsvrg-theory`: the claims of the paper, checked on the shipped optimizers.

Start with `cli.py`. The experiments are in `convex.py`, `nonconvex.py` and `remarks.py`, and run on `laboratory.py`.
"""
