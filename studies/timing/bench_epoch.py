"""How much of an epoch goes to the benchmark itself: loading, augmentation, Lightning and logging.

Usage: python studies/timing/bench_epoch.py experiment=cifar10_fast optimizer=sgd data.root=... [other overrides]

After each step of the benchmark, a bare PyTorch loop takes one on a copy of the model, with a batch that is ready.
So both see the same state of the machine. Use an optimizer without snapshots.
"""

import copy
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.utils import instantiate
from lightning.pytorch import Callback, LightningModule, Trainer
from torch.nn.functional import cross_entropy

from signsvrg.bench.cli import prepare
from signsvrg.bench.conf import configs
from signsvrg.bench.run import run
from signsvrg.bench.steering import build_optimizer
from signsvrg.devices import wait_for_stream


class BareLoop(Callback):
    seconds = 0.0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.network = copy.deepcopy(pl_module.network)
        self.optimizer = build_optimizer(instantiate(config.optimizer, _convert_="all"), self.network, True, {})

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, _: int) -> None:
        wait_for_stream(module.device)
        started = time.perf_counter()
        with trainer.precision_plugin.train_step_context():
            loss = cross_entropy(self.network(batch[0]), batch[1], label_smoothing=config.data.label_smoothing or 0)
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        wait_for_stream(module.device)
        BareLoop.seconds += time.perf_counter() - started


if __name__ == "__main__":
    with configs(Path(__file__).parents[1]):
        config = compose("config", [*sys.argv[1:], "data.epochs=1", "trainer.callbacks=[{_target_:__main__.BareLoop}]"])
    prepare(config)
    with tempfile.TemporaryDirectory() as folder:
        ours = run(config, Path(folder))["seconds"] - BareLoop.seconds
    print(f"An epoch: {ours:.1f} s in the benchmark, {BareLoop.seconds:.1f} s in the bare loop.")
    print(f"The benchmark's own share is {1 - BareLoop.seconds / ours:.1%}.")
