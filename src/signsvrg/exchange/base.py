"""The calls that a training loop makes to an exchange, and what every exchange needs beside DDP."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from signsvrg.comm.fsdp import local
from signsvrg.comm.internals import at_end_of_backward
from signsvrg.comm.link import Link
from signsvrg.comm.replicas import align_buffers, equalize
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology
from signsvrg.exchange.state import Entry, RankState, given_states, keyed_by_rank, place
from signsvrg.migrate import stamped
from signsvrg.optim.inspection import parameters_of

# What every driver needs beside DDP: checks on gradients, a count of its traffic, and parameters that it misses.


def trainable(model: nn.Module) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def require_dense(model: nn.Module, who: str) -> None:
    for name, module in model.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.weight.requires_grad and module.sparse:
            raise ValueError(f"{name} has sparse gradients, and {who} needs dense ones. Build it with sparse=False.")
        if isinstance(module, DistributedDataParallel) and module.skip_all_reduce_unused_params:
            raise ValueError(f"{who} has to see every bucket. Leave DDP's skip_all_reduce_unused_params off.")
    trained = trainable(model)
    if len({parameter.device for parameter in trained}) != 1 or any(p.is_complex() for p in trained):
        raise ValueError(f"{who} needs real, trainable parameters on one device a rank. Use DDP's own all-reduce.")


@torch.no_grad()
def average_gradients(parameters: Sequence[Tensor], link: Link) -> None:
    """One that no rank has used keeps its None."""
    holders = link.sum_numbers([parameter.grad is not None for parameter in parameters])
    gradients = []
    for parameter, count in zip(parameters, holders, strict=True):
        if count:
            parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            gradients.append(local(parameter.grad))
    if gradients:
        link.sum_(gradients)
        torch._foreach_div_(gradients, link.size)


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


class DDPWatcher:
    def __init__(self, model: DistributedDataParallel, link: Link, spare_link: bool) -> None:
        self.model, self._link, self._trained = model, link, trainable(model)
        self._hooked = False
        self._stop_waiting: Callable[[], None] | None = None
        self._sends_buffers = spare_link and model.broadcast_buffers
        if self._sends_buffers:
            model.broadcast_buffers = False

    def hook(self, state: object, hook: Callable) -> None:
        """A hook counts its own traffic."""
        self.model.register_comm_hook(state, hook)
        self._hooked = True

    def before_forward(self) -> None:
        model = self.model
        if self._sends_buffers and model.require_forward_param_sync:
            broadcast_what_matters(model, self._link)
        elif model.will_sync_module_buffers():
            self._link.count_broadcast(sum(buffer.nbytes for buffer in model.modules_buffers))

    def before_backward(self, loss: Tensor) -> None:
        """DDP waits for its own all-reduce when the backward pass is over, right after our action there."""
        if self._link.slow and not self._hooked and loss.requires_grad:
            loss.register_hook(lambda _: at_end_of_backward(self._start_waiting))

    def _start_waiting(self) -> None:
        self._stop_waiting = self._link.traffic.start_waiting(self._link.device)

    def after_backward(self) -> bool:
        """Returns whether DDP has averaged the gradients."""
        stop, self._stop_waiting = self._stop_waiting, None
        if stop:
            stop()
        if self.model.require_backward_grad_sync:
            usage_flags = 4 * len(self._trained) if self.model.find_unused_parameters else 0
            gradients = 0 if self._hooked else sum(parameter.nbytes for parameter in self._trained)
            self._link.count_all_reduce(gradients + usage_flags)
        return self.model.require_backward_grad_sync


class LateParameters:
    """DDP neither broadcasts nor averages them, and says nothing, so the ranks would train apart."""

    def __init__(self, model: nn.Module, world: Link, wrapped_over: Link | None = None) -> None:
        self._all_ranks = world
        self._known: set[Tensor] = set(model.parameters())
        self._averaged = set(trainable(model))
        self.averager: Callable[[Sequence[Tensor]], None] = partial(average_gradients, link=wrapped_over or world)
        self.handed_over = False  # to variance reduction, which has to average them before it adds μ

    def broadcast_new(self, parameters: Iterable[Tensor]) -> None:
        """Gives new parameters the first rank's values."""
        if new := [parameter for parameter in parameters if parameter not in self._known]:
            equalize(new, self._all_ranks)
            self._known.update(new)

    def average(self, parameters: Iterable[Tensor]) -> None:
        """After a backward in which DDP has averaged the others."""
        if late := [p for p in dict.fromkeys(parameters) if p.requires_grad and p not in self._averaged]:
            self.averager(late)


# The calls that a training loop makes to an exchange.


def offer_island(optimizer: Optimizer, island: Callable[[], Link]) -> None:
    """Tells an optimizer its island, if it can share work among ranks that take the same steps, as EigenSign does."""
    if accept := getattr(optimizer, "share_work_with", None):
        accept(island())


class Exchange:
    """How the ranks of one fit agree on their steps. A loop calls the methods in the order in which they stand.

    Base class. DDP averages the gradients inside each island, and subclasses add what crosses the slow link.
    """

    needs_one_optimizer = False  # in automatic optimization

    def __init__(self, settings: Settings, topology: Topology) -> None:
        self.settings, self.topology = settings, topology
        self.optimizers: list[Optimizer] = []
        self.wrapper: DDPWatcher | None = None

    @property
    def ddp_link(self) -> Link | None:
        """The ranks over which the loop has to wrap the model in DDP."""
        return self.topology.inner if self.topology.inner.size > 1 else None

    @property
    def current_settings(self) -> Settings:
        """With what `sync_every="auto"` has chosen."""
        return self.settings

    def figures(self) -> dict[str, float]:
        """What it has measured lately, for the log."""
        return {}

    @classmethod
    def check_compatible(cls, optimizer: Optimizer) -> None:
        """Refuses an optimizer that it cannot work with."""

    def attach(self, model: nn.Module, scaler: GradScaler | None) -> None:
        """`model` is the DDP wrapper, if there is one."""
        self.scaler, self.module = scaler, model
        self.late_parameters = LateParameters(model, self.topology.world)
        if (link := self.ddp_link) is not None:
            assert isinstance(model, DistributedDataParallel)
            self.module, self.wrapper = (
                model.module,
                DDPWatcher(model, link, self.topology.has_slow_link and link.slow),
            )
            self.late_parameters = LateParameters(model, self.topology.world, link)

    def use_optimizers(self, optimizers: Sequence[Optimizer]) -> None:
        """Before each batch, since optimizers can be replaced, or be given new parameters, at any step."""
        for optimizer in optimizers:
            if optimizer not in self.optimizers:
                self.check_compatible(optimizer)
                offer_island(optimizer, self._island)
        self.optimizers = list(optimizers)
        self.late_parameters.broadcast_new(parameters_of(*optimizers))

    def _island(self) -> Link:
        """The ranks that take the same steps as this one, and have a fast link to it."""
        return self.topology.inner

    def begin(self) -> None:
        """Training starts."""

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        """Around a batch whose gradient is not the step's last."""
        with self.wrapper.model.no_sync() if self.wrapper else nullcontext():
            yield

    def before_forward(self) -> None:
        if self.wrapper:
            self.wrapper.before_forward()

    def before_backward(self, loss: Tensor) -> None:
        if self.wrapper:
            self.wrapper.before_backward(loss)

    def after_backward(self) -> None:
        if self.wrapper and self.wrapper.after_backward() and not self.late_parameters.handed_over:
            self.late_parameters.average(parameters_of(*self.optimizers))

    def step(self, optimizer: Optimizer, take_step: Callable[[], Any]) -> Any:
        return take_step()

    def after_epochs_last_step(self) -> None:
        """Before the hooks that end the epoch."""

    def align_buffers(self) -> None:
        """Before the model is evaluated or saved."""
        whole = self.ddp_link is self.topology.world
        align_buffers(dict(self.module.named_buffers()), self.topology.world, average_statistics=not whole)

    def agreed(self, together: bool = True, current: bool = True) -> AbstractContextManager[None]:
        """Inside it, all ranks hold the same weights.

        Unless `together`, this rank enters it alone. Unless `current`, older weights will do if they spare a message.
        """
        return nullcontext()

    def editing(self) -> AbstractContextManager[None]:
        """Changes to the weights inside it are not taken for training."""
        return nullcontext()

    def finish(self) -> None:
        """Training ends."""

    def leave_one_model(self) -> None:
        """After the hooks that end training, which may have changed the weights once more."""

    def rank_state(self, optimizer_state: dict[str, Any]) -> RankState | None:
        """What differs between ranks, on the CPU. It is given the first optimizer's state."""

    def stored(self, optimizer_state: dict[str, Any], entries: list[Entry | None]) -> dict[str, Any]:
        """That state with the ranks' entries in it, and with what they share. Only if there is a `rank_state`."""
        raise NotImplementedError

    def with_counts(self, optimizer_state: dict[str, Any]) -> dict[str, Any]:
        """The first optimizer's state, with the bits that have been sent so far."""
        counts = {f"signsvrg_{name}": count for name, count in self.topology.traffic.counts().items()}
        return stamped("strategy", optimizer_state | counts)

    def load_from(self, optimizer_state: dict[str, Any]) -> None:
        """After the optimizers have loaded their own."""
        traffic = self.topology.traffic
        traffic.restore({name: optimizer_state[f"signsvrg_{name}"] for name in traffic.counts()})

    # A plain loop has no checkpoint to put entries in, so each rank saves its own.

    state_kind = ""  # its name in `migrate.py`

    def whole_entry(self) -> Entry:
        """This rank's entry, with all that it shares with others."""
        raise NotImplementedError

    def load_entries(self, entries: Sequence[Entry]) -> None:
        """Goes on from this rank's own among them."""
        raise NotImplementedError


class PlainExchange:
    """Base class of what a plain PyTorch loop holds. It covers the same driver that a strategy would use."""

    _exchange: Exchange

    @property
    def bits_sent(self) -> int:
        """What the exchange has sent from this rank, both ways together. DDP's or FSDP's own traffic is not in it."""
        return self._exchange.topology.traffic.bits_sent

    @property
    def link_bits_sent(self) -> int:
        """The part of `bits_sent` that left this rank's island."""
        return self._exchange.topology.traffic.link_bits_sent

    def state_dict(self) -> dict[str, Any]:
        """This rank's own, on the CPU. It starts no collective, so save every rank's."""
        exchange, topology = self._exchange, self._exchange.topology
        entry = exchange.whole_entry() | place(topology) | topology.traffic.counts()
        return keyed_by_rank(stamped(exchange.state_kind, entry))

    def load_state_dict(self, state_dict: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        """Takes this rank's own state, or a list of every rank's."""
        self._exchange.load_entries(given_states(state_dict, self._exchange.state_kind))
