"""Tells batches, and other nests of tensors, apart by their content."""

import hashlib
import itertools
import pickle
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from signsvrg.kernels.table import is_plain

_tokens, _numbers = WeakTensorKeyDictionary(), itertools.count()


class _Digester(pickle.Pickler):
    may_wait = False

    def persistent_id(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return None
        if (value.is_cpu or self.may_wait) and is_plain(value) and not value.is_quantized:
            values = value.detach().resolve_conj().contiguous().view(-1).view(torch.uint8).cpu().numpy()
            return str(value.dtype), tuple(value.shape), hashlib.sha1(values.data, usedforsecurity=False).digest()
        # Reading a tensor on a device would wait for it. So it counts as the same only if it is the same object.
        return _tokens.setdefault(value, next(_numbers)), 0 if value.is_inference() else value._version


def content_key(batch: Any, may_wait: bool = False) -> bytes | None:
    """Equal for batches of equal content. None for one that cannot be pickled. `may_wait` is for the device."""
    digest = hashlib.sha1(usedforsecurity=False)
    digester = _Digester(SimpleNamespace(write=digest.update))
    digester.may_wait = may_wait
    digester.fast = True  # or equal batches would differ by which of their parts are one object
    try:
        digester.dump(batch)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError):
        return None
    return digest.digest()
