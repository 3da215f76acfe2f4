"""Makes the stand-in known to PyTorch, as the device type "standin"."""

import ctypes
import functools
from contextlib import contextmanager
from types import ModuleType

import torch

from helpers.standin.build import library

NAME, DEVICES = "standin", 8
# The first two have no kernel for CUDA, but one of their own for other devices.
_ALSO, _NOT = {"convolution", "convolution_backward"}, {"empty", "empty_strided", "resize_", "copy_", "record_stream"}
_NOT |= {"is_pinned", "_pin_memory", "_fused_dropout"}


@functools.cache
def install():
    """Returns the compiled library, which has the counters."""
    torch.utils.rename_privateuse1_backend(NAME)
    native = ctypes.CDLL(str(library()))
    native.install()
    torch._register_device_module(NAME, _module(native))
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for name in torch._C._dispatch_get_all_op_names():
        space, _, own = name.partition("::")
        base, _, overload = own.partition(".")
        if space != "aten" or base in _NOT or has_kernel(name, "CompositeImplicitAutograd"):
            continue
        if has_kernel(name, "CUDA") or base in _ALSO:  # so that it is one op here if it is one there
            is_view = getattr(getattr(torch.ops.aten, base), overload or "default").is_view
            native.add_op(own.encode(), is_view or base in ("set_", "is_set_to"))
    native.autocast = torch.library.Library("_", "IMPL", "AutocastPrivateUse1")  # it casts nothing
    native.autocast.fallback(torch.library.fallthrough_kernel)
    native.cells = torch.library.Library("aten", "IMPL")
    native.cells.impl("_thnn_fused_lstm_cell", _lstm_cell, "AutogradPrivateUse1")
    return native


def _lstm_cell(input_gates, hidden_gates, cell, input_bias, hidden_bias):
    """Devices get a fused cell, which the CPU does not have."""
    entering, forgetting, candidate, leaving = (input_gates + hidden_gates + input_bias + hidden_bias).chunk(4, dim=1)
    cell = forgetting.sigmoid() * cell + entering.sigmoid() * candidate.tanh()
    return leaving.sigmoid() * cell.tanh(), cell, cell.new_empty(0)


def on_host(value):
    """For a tensor on the stand-in, a CPU tensor on the same memory."""
    return torch.ops.standin.alias(value) if isinstance(value, torch.Tensor) else value


def _module(native):
    def index(device=None):
        chosen = device if device is None or isinstance(device, int) else torch.device(device).index
        return native.select_device(-1) if chosen is None else chosen

    @contextmanager
    def using(device):
        before = index()
        native.select_device(index(device))
        try:
            yield
        finally:
            native.select_device(before)

    def seed_all(seed):
        for each in range(DEVICES):
            torch.ops.standin.set_rng_state(torch.Generator().manual_seed(seed + 1).get_state(), each)

    module = ModuleType(f"torch.{NAME}")
    module.is_available = module.is_initialized = lambda: True
    module._is_in_bad_fork = module._lazy_init = lambda: False
    module.device_count, module.current_device, module.device = lambda: DEVICES, index, using
    module.set_device = lambda device: native.select_device(index(device))
    module.manual_seed_all, module.synchronize = seed_all, torch.accelerator.synchronize
    module.get_rng_state = lambda device=None: torch.ops.standin.get_rng_state(index(device))
    module.set_rng_state = lambda state, device=None: torch.ops.standin.set_rng_state(state, index(device))
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    return module
