"""Chooses a codec, and makes sure that it runs before training relies on it."""

from functools import cache

import torch

from signsvrg.kernels.onebit.interface import COMMIT, NO_RESIDUAL, Codec, Feedback, Tiles, message_bytes
from signsvrg.kernels.onebit.reference import ReferenceCodec
from signsvrg.kernels.selection import first_that_runs


@cache
def select_codec(name: str, device: torch.device, bits: int = 1) -> Codec:
    return first_that_runs(name, {device.type}, lambda chosen: _checked(chosen, device, bits))


def _checked(name: str, device: torch.device, bits: int) -> Codec:
    codec: Codec
    if name == "reference":
        return ReferenceCodec()
    if name == "numba":
        from signsvrg.kernels.onebit.numba_codec import NumbaCodec

        codec = NumbaCodec()
    else:
        from signsvrg.kernels.onebit.triton_codec import TritonCodec

        codec = TritonCodec()
    if not torch.allclose(_trial(codec, device, bits), _trial(ReferenceCodec(), device, bits), rtol=0, atol=1e-3):
        raise RuntimeError("its trial message differs from the reference's")
    return codec


def _trial(codec: Codec, device: torch.device, bits: int) -> torch.Tensor:
    """Whole numbers, whose sums are the same in any order."""
    rows, columns = 11, 21
    tiles, unit = (
        Tiles.of([[0, columns, rows, columns, 0, 0]], device, bits),
        torch.full((), 2.0, device=device).float(),
    )
    values = (torch.arange(rows * columns, device=device) ** 2 % 37 - 18).float()
    residuals = torch.ones_like(values)
    message = torch.zeros(message_bytes(rows, columns, bits), dtype=torch.uint8, device=device)
    codec.encode(tiles, values, residuals, unit, 1.4, message)
    actions = torch.full((1,), COMMIT, dtype=torch.int32, device=device)
    codec.decode(tiles, message.repeat(2, 1), unit, values, Feedback(residuals, message, actions))
    foreign, again = Tiles.of([[0, columns, rows, columns, NO_RESIDUAL, 0]], device, bits), torch.ones_like(values)
    codec.decode(foreign, message[None], unit, again, Feedback(residuals[1:], message, actions))
    return torch.cat([values, again, residuals])
