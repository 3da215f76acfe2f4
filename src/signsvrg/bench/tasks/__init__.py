"""What can be trained. A task brings its data, the arguments of its networks, and its loss.

Start with `task.py`, the interface. `catalog.py` finds a task by `data.name`, in `images/` or `text/`.
"""
