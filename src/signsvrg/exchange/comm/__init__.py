"""Who talks to whom, and the count of bits.

Start with `link.py`, which wraps PyTorch's collectives, and then read `topology.py`, which groups ranks into islands.
The other files use those links to make replicas equal, measure speed, agree on a signal and move files.
"""
