"""The one- and two-bit codec: a sign for each coordinate, and an amplitude from its row and its column.

Start with `interface.py`, which has the formulas and the bytes, and `reference.py`, which reads like them. The Numba
and Triton files compute the same, and `selection.py` picks one.
"""
