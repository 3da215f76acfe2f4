"""The calls that a training loop makes to an exchange."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from torch import Tensor, nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.replicas import align_buffers
from signsvrg.exchange.comm.topology import Topology
from signsvrg.exchange.drivers.ddp import DDPWatcher, LateParameters
from signsvrg.exchange.settings import Settings
from signsvrg.exchange.state import Entry, RankState
from signsvrg.optim.inspection import parameters_of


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
        self._scaler, self._module = scaler, model
        self.late_parameters = LateParameters(model, self.topology.world)
        if (link := self.ddp_link) is not None:
            assert isinstance(model, DistributedDataParallel)
            self._module, self.wrapper = (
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
        align_buffers(dict(self._module.named_buffers()), self.topology.world, average_statistics=not whole)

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

    def counts(self) -> dict[str, int]:
        """The bits sent so far, which go into the first optimizer's state too."""
        return {f"signsvrg_{name}": count for name, count in self.topology.traffic.counts().items()}

    def load_from(self, optimizer_state: dict[str, Any]) -> None:
        """After the optimizers have loaded their own."""
        bits = optimizer_state.get("signsvrg_bits_sent", 0)
        link_bits = optimizer_state.get("signsvrg_link_bits_sent", bits)
        self.topology.traffic.restore({"bits_sent": bits, "link_bits_sent": link_bits})
