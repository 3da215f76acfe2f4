"""Image classification.

Start with `task.py`. It reads a data set through `mnist.py`, `cifar.py`, `folder.py` or `own.py`. The models are in
`networks.py` and `airbench.py`.
"""
