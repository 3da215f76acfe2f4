"""The driver for local steps: islands train apart for a round, and then average how far they have moved.

That distance is an island's pseudo-gradient. Start with `rounds.py`, which has the whole method, and `outer_step.py`.
`local_steps.py` drives it from a plain PyTorch loop, and `exchange.py` from Lightning. The other files deal with
non-IID data, with saving, and with all that changes a model outside of training.
"""
