"""Lets the Triton backends run on the stand-in.

All their host code is the real one. The kernels' arguments go to the CPU kernels, which read the same tables:
Triton's interpreter would take a minute for what takes these a second, and has tests of its own.
"""

import numpy as np
import torch
import triton.language as tl

from helpers.standin.device import NAME, on_host
from signsvrg.kernels import selection, table
from signsvrg.kernels.codec import Feedback, Tiles
from signsvrg.kernels.codec import triton as triton_codec
from signsvrg.kernels.codec.numba import NumbaCodec
from signsvrg.kernels.step import numba
from signsvrg.kernels.step import triton as triton_backend


class _Kernel:
    def __init__(self, function):
        self._function = function

    def __getitem__(self, grid):
        def launch(*arguments, **constants):
            (device,) = {argument.device for argument in arguments if isinstance(argument, torch.Tensor)}
            assert device.type == NAME
            torch.zeros((), device=device)  # a launch is an op
            with torch._C._DisableTorchDispatch():
                self._function(*map(on_host, arguments), **constants)

        return launch


def _signs(header, blocks, tallies, planes, JOB, DTYPE, Q, COMMIT, BLOCK, **_):
    front, rows = np.split(header.numpy(), [4])
    rows = rows.reshape(-1, table.OFFSET + 1 + table.COEFFICIENTS + (len(planes) + 1) * (JOB == 2))
    addresses, scalars = (part.copy() for part in np.hsplit(rows, [table.OFFSET + 1]))
    dtype, zero = (torch.float32, np.float32(0)) if tl.float32 == DTYPE else (torch.float64, np.float64(0))
    *key, stride = front.tolist()
    task = (JOB, addresses, scalars.view(float), BLOCK, *key, Q, COMMIT, planes.data_ptr(), stride, zero, zero.itemsize)
    numba._serial(dtype, task, blocks.numpy(), tallies.numpy())


def _encode(tiles, values, residuals, unit, gain, message, band, BITS, **_):
    NumbaCodec().encode(Tiles(tiles, tiles.tolist(), BITS), values, residuals, unit, gain, message)


def _decode(tiles, messages, stride, count, unit, values, residuals, sent, actions, feeds_back, band, BITS, **_):
    feedback = Feedback(residuals, sent, actions) if feeds_back else None
    NumbaCodec().decode(Tiles(tiles, tiles.tolist(), BITS), messages, unit, values, feedback)


def install():
    selection.FASTEST[NAME] = "triton"
    triton_backend.sign_kernel = _Kernel(_signs)
    triton_codec.encode_kernel, triton_codec.decode_kernel = _Kernel(_encode), _Kernel(_decode)
