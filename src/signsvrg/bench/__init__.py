"""The benchmarks behind `train.py`: data, models, runs and reports.

Start with `run.py`, which takes one run from its configuration to its result. `conf/` has the Hydra configs, `task.py`
what training knows of the data, `runs.py` the files that a run keeps, and `report/` the comparison of many runs.
"""


# Errors that are the user's to fix, shown without a traceback.


class UsageError(ValueError):
    """The message names the cause and the cure."""
