"""Variance reduction: it takes snapshots, and leaves v = g − α·(g̃ − μ) in `.grad`.

Start with `reducer.py`, which shows the order of a step, and then read `engine.py`, which builds v. `schedule.py` says
when a snapshot is due, `full_pass.py` takes μ over the batches of `data.py`, and `extra_pass.py` takes g̃.
"""
