"""The weighted batches that μ is the mean over, and a random sample of them."""

import itertools
import random
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

Positions = list[int] | None  # rising; None stands for all
Item = TypeVar("Item")


@dataclass
class WeightedBatch:
    batch: Any
    samples: int
    weight: float


@dataclass
class Pass:
    """Can be iterated more than once, and gives the same indices each time."""

    read: Callable[[Positions], Iterator[WeightedBatch]]
    batches: int
    seeks: bool = False  # reaches a position without loading the batches before it

    def __iter__(self) -> Iterator[WeightedBatch]:
        return self.read(None)

    def sample(self, count: int, seed: int) -> "Pass":
        """Draws from the whole pass, since its first batches may be the same each time, or all of one class."""
        if count >= self.batches:
            return self
        if not self.seeks and self.batches > 10 * count:
            warnings.warn(
                f"To draw {count} batches at random, each snapshot loads up to all {self.batches}. It is faster "
                "with one DataLoader over an indexed data set, which can be passed as SVRGCallback(dataloader=...) "
                "or as VarianceReducer's loader. Or raise every_n_steps.",
                stacklevel=2,
            )
        drawn = sorted(random.Random(seed).sample(range(self.batches), count))
        stands_for = self.batches / count  # so that a rank with more data weighs more
        return Pass(lambda _: (replace(item, weight=item.weight * stands_for) for item in self.read(drawn)), count)


def at_positions(items: Iterable[Item], positions: Positions) -> Iterator[Item]:
    if positions is None:
        return iter(items)
    wanted = set(positions)
    return itertools.compress(itertools.islice(items, positions[-1] + 1), map(wanted.__contains__, itertools.count()))
