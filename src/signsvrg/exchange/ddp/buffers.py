"""DDP's broadcast of the buffers before each forward pass, with the same result for far fewer bits."""

from torch.nn.modules.batchnorm import _NormBase
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.replicas import equalize


def broadcast_what_matters(model: DistributedDataParallel, link: Link) -> None:
    """A norm layer in training does not read its statistics, so they can wait for an evaluation or a checkpoint."""
    unread = {
        id(buffer)
        for module in model.modules()
        if isinstance(module, _NormBase) and module.training and type(module).__module__.startswith("torch.")
        for buffer in module.buffers(recurse=False)
    }
    named = model.module.named_buffers()
    equalize([each for name, each in named if id(each) not in unread and name not in model.parameters_to_ignore], link)
