"""What the fork server in `processes` imports and loads once."""

import gc

import sklearn.datasets  # noqa: F401
import torch._dynamo

import signsvrg.bench.run
import signsvrg.kernels.codec.numba
import signsvrg.kernels.step.numba
from signsvrg.kernels import selection
from signsvrg.kernels.selection import select_codec

# Numba takes a second to load its first kernels. The forks still choose and try their backends themselves.
torch.set_num_threads(1)
for dtype in (torch.float32, torch.float64):
    signsvrg.SignSGD([torch.zeros(1, dtype=dtype, requires_grad=True)], 1.0)
select_codec("numba", torch.device("cpu"))
for cached in (select_codec, selection.select_backend, selection._try):
    cached.cache_clear()

gc.freeze()  # or each fork would walk, and so copy, all of it at its first collection
