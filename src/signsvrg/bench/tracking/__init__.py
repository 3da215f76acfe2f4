"""W&B: logging a run, uploading offline ones, and a sweep's dashboard.

Start with `session.py`, which is one run's connection. `sync.py` and `workspace.py` are the two commands.
"""
