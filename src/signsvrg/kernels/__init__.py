"""The fused kernels, each as a reference in plain PyTorch, in Numba for CPUs and in Triton for GPUs.

`step/` takes the noisy sign step, and `codec/` compresses to one or two bits. In each, start with the formulas in
`__init__.py`, and then read `reference.py`. `table.py` describes all of a model's tensors to one launch.
"""
