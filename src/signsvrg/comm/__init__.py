"""Who talks to whom, and the count of bits.

Start with `link.py`, which wraps PyTorch's collectives, and then read `topology.py`, which groups ranks into islands.
`replicas.py` keeps the ranks' models equal, and `settings.py` declares the choices that a user has.
"""
