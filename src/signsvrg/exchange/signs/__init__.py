"""`exchange="mean"` and `exchange="vote"`, in which islands send the signs that a sign optimizer takes anyway.

Start with `exchange.py`. It takes the place of the optimizer's `Stepper`, between taking the signs and applying them.
"""
