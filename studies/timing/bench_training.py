"""What variance reduction and data loading cost in real Lightning runs.

Takes train.py's overrides, such as: model=cnn data=imagefolder data.root=...
SGD and SignSVRG take short turns on the same batches, so that a busy machine slows both alike.
"""

import statistics
import sys
import time
from pathlib import Path
from typing import Any

import torch
from hydra import compose
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.profilers import Profiler

from signsvrg import SVRGCallback
from signsvrg.bench import assembly
from signsvrg.bench.conf import configs
from signsvrg.bench.feed import Feed, load_task
from signsvrg.bench.learner import Learner
from signsvrg.bench.steering import Steering
from signsvrg.bench.task import Task

BATCHES, TURNS = 24, 10
HAS_CUDA = torch.cuda.is_available()  # too slow a question to ask inside what is timed


def now() -> float:
    if HAS_CUDA:
        torch.cuda.synchronize()
    return time.perf_counter()


class Stopwatch(Callback):
    """Times each batch from the end of the one before, so that loading is included."""

    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.ends.append(now())

    def on_train_batch_end(self, *_: Any) -> None:
        self.ends.append(now())


class LoadingTime(Profiler):
    """Fetching a batch, moving it to the device, augmenting and normalizing it."""

    ACTIONS = ("train_dataloader_next", "batch_to_device")
    seconds = 0.0

    def start(self, action_name: str) -> None:
        self.seconds -= now() if action_name.endswith(self.ACTIONS) else 0

    def stop(self, action_name: str) -> None:
        self.seconds += now() if action_name.endswith(self.ACTIONS) else 0


def turn(task: Task, overrides: list[str], profiler: Profiler | None = None) -> Stopwatch:
    fixed = ["trainer.max_epochs=1", "trainer.limit_val_batches=0", "trainer.enable_progress_bar=false"]
    config = compose("config", [*sys.argv[1:], *fixed, "schedule.decay=constant", *overrides])
    data, stopwatch = Feed(task, config, 0, 1), Stopwatch()
    trainer = assembly.build_trainer(config, Path(), pauses_on_time=False)
    trainer.profiler = profiler or trainer.profiler
    reducer = SVRGCallback(dataloader=data.full_pass_dataloader) if config.variance_reduction.enabled else None
    learner = Learner(config, data)
    assembly.add_callbacks(trainer, reducer, stopwatch, Steering(config, learner))
    trainer.fit(learner, datamodule=data)
    assert reducer is None or reducer.metrics()["snapshots"] == 1
    return stopwatch


def main() -> None:
    assembly.quieten_lightning()
    ratios: dict[str, list[float]] = {}
    with configs(Path(__file__).parents[1]):
        data = compose("config", sys.argv[1:]).data
        task = load_task(data)
        task.train = task.train.subset(torch.randperm(len(task.train))[: BATCHES * data.batch_size])
        for _ in range(TURNS + 1):
            sgd, ours = turn(task, ["optimizer=sgd"]), turn(task, ["optimizer=signsvrg_var2"])
            profiled = turn(task, ["optimizer=sgd"], loading := LoadingTime())
            sgd_epoch = sgd.ends[-1] - sgd.ends[0]
            sgd_step, our_step = ((each.ends[-1] - each.ends[1]) / (len(each.ends) - 2) for each in (sgd, ours))
            full_pass = ours.ends[1] - ours.ends[0] - our_step  # it precedes the first step
            for name, value in {
                "SGD step, ms": 1e3 * sgd_step,
                "SignSVRG step / SGD step": our_step / sgd_step,
                "full pass / SGD epoch": full_pass / sgd_epoch,
                "loading / SGD epoch": loading.seconds / (profiled.ends[-1] - profiled.ends[0]),
            }.items():
                ratios.setdefault(name, []).append(value)
    for name, (_, *values) in ratios.items():
        low, middle, high = statistics.quantiles(values)
        print(f"{name}: {middle:.3f} (quartiles {low:.3f} and {high:.3f})")


if __name__ == "__main__":
    main()
