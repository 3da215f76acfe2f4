"""All that variance reduction and the training loops know of an optimizer."""

from typing import NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from signsvrg.exchange.link import Link
from signsvrg.exchange.stepping import Stepper
from signsvrg.optim.snapshot import Snapshot


class SnapshotDefaults(NamedTuple):
    every_n_steps: int
    reference_batches: int  # for that many steps of one batch each
    coefficient: float


class Partner:
    """As it stands, it describes an optimizer that is not ours."""

    finds_non_finite = False  # in its own step, at no cost
    stepper = Stepper()  # an exchange of signs puts itself here

    def join(self, names: dict[Tensor, str], link: Link | None) -> None:
        """Tells it the parameters' names, and the ranks that it trains with. All of them call it."""

    def snapshot_defaults(self) -> SnapshotDefaults | None:
        return None

    def wants_snapshot(self, latest: Snapshot) -> bool | None:
        """None leaves it to the schedule."""

    def snapshot_taken(self, snapshot: Snapshot) -> None:
        pass

    def use_snapshot(self, snapshot: Snapshot | None, alpha: float = 1.0) -> None:
        """`.grad` now holds a v that was built on this snapshot, or on none."""

    def figures(self) -> dict[str, float]:
        return {}


def partner(optimizer: Optimizer) -> Partner:
    return optimizer if isinstance(optimizer, Partner) else Partner()
