"""The host's share of a step, on tensors so small that it is all there is. A GPU would wait for just this."""

import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from signsvrg import SignSVRG, VarianceReducer

TURNS = 150


class Stopwatch:
    def __init__(self) -> None:
        self.laps: list[float] = []

    def around(self, function: Callable) -> Callable:
        def timed(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            self.laps.append(time.perf_counter() - start)
            return result

        return timed


def measure(tensors: int) -> list[float]:
    """Medians for fused AdamW, SignSVRG's step, and the engine without the model's own pass."""
    ours, theirs = (nn.Sequential(*(nn.Linear(4, 4) for _ in range(tensors // 2))) for _ in range(2))
    optimizer, adamw = SignSVRG(ours.parameters(), 1e-4, period=1e6), torch.optim.AdamW(theirs.parameters(), fused=True)
    batch, passes, turns = torch.randn(2, 4), Stopwatch(), []
    reducer = VarianceReducer(
        ours, optimizer, passes.around(lambda x: ours(x).sum()), [batch], every_n_steps=10**6, progress_bar=False
    )
    whole, engine = Stopwatch(), reducer._engine
    for name in ("begin_step", "snapshot_pass", "before_backward", "after_backward"):  # what the callback calls
        setattr(engine, name, whole.around(getattr(engine, name)))
    with mock.patch.object(Tensor, "backward", passes.around(Tensor.backward)):
        for _ in range(TURNS):
            peer, step = Stopwatch(), Stopwatch()
            adamw.zero_grad()
            theirs(batch).sum().backward()
            peer.around(adamw.step)()
            whole.laps, passes.laps = [], []
            reducer.backward(batch)
            step.around(optimizer.step)()
            turns.append((*peer.laps, *step.laps, sum(whole.laps) - sum(passes.laps[:2])))
    return [statistics.median(column) for column in zip(*turns, strict=True)]


def main() -> None:
    print("| tensors | fused AdamW, ms | `SignSVRG.step` | the engine, on top |\n|--:|--:|--:|--:|")
    for tensors in (62, 300, 1000):
        peer, *others = measure(tensors)
        print(f"| {tensors} | {1e3 * peer:.2f} |", *(f"{1e3 * each:.2f} ({each / peer:.2f}×) |" for each in others))


if __name__ == "__main__":
    main()
