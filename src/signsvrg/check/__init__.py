"""`signsvrg-check`: tries the kernels, the exchanges and the link of the machines that it runs on.

Start with `cli.py`, which runs the trials of `kernels.py` and `exchanges.py`, and then advises on the link.
"""
