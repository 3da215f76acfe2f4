"""What the fork server in `processes` imports once."""

import gc

import sklearn.datasets  # noqa: F401
import torch._dynamo  # noqa: F401

import signsvrg.bench.run
import signsvrg.kernels.numba_backend
import signsvrg.kernels.onebit.numba_codec  # noqa: F401

gc.freeze()  # or each fork would walk, and so copy, all of it at its first collection
