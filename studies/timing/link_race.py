"""One rank of bench_link.py, which hands it its order as JSON."""

import json
import math
import os
import re
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import cluster
import torch
from hydra import compose
from lightning.pytorch import Callback, LightningModule, Trainer
from omegaconf import DictConfig, OmegaConf

from signsvrg import SVRGStrategy
from signsvrg.bench import assembly
from signsvrg.bench.conf import configs
from signsvrg.bench.feed import Feed, load_task
from signsvrg.bench.learner import Learner
from signsvrg.bench.measure import measure
from signsvrg.bench.steering import Steering
from signsvrg.bench.task import Task
from signsvrg.comm.settings import PRESETS

ORDER: dict[str, Any] = {}
CHECK_EVERY = 8  # batches


def configure(method: str, overrides: list[str]) -> tuple[DictConfig, dict[str, Any]]:
    """The strategy's arguments too. Every method gets islands and per-host checkpoints."""
    method, *changes = method.split("+")
    settings = {"island_size": "node", "local_checkpoints": True, "exchange": method}
    if preset := PRESETS.get(f"svrg_{method}_link") or PRESETS.get(f"svrg_{method}"):
        settings = preset
    elif match := re.fullmatch(r"topk(\d+)", method):
        settings |= {"exchange": "topk", "sync_every": int(match[1])}
    config = compose("config", [f"optimizer={ORDER['optimizer']}", *ORDER["overrides"], *overrides])
    return config, settings | dict(OmegaConf.from_dotlist(changes))


class Course(Callback):
    """Keeps copies of the model that all hosts have agreed on, with the time, and saves as a real run would.

    They are evaluated only afterwards, since a pause would give a message in flight time that it does not have.
    """

    def __init__(self, data: Feed, most: int, saves: bool, every: int) -> None:
        self.data, self.most, self.saves, self.every, self.batches = data, most, saves, every, 0
        self.models: list[tuple[int, float, list[torch.Tensor]]] = []

    def on_train_start(self, *_: Any) -> None:
        self.started, self.bits = time.time(), cluster.bits_from_here()

    def on_train_batch_end(self, trainer: Trainer, model: LightningModule, *_: Any) -> None:
        self.data.batches.done += 1
        self.batches += 1
        trainer.should_stop = self.batches >= self.most
        rounds = getattr(getattr(trainer.strategy, "_exchange", None), "rounds", None)
        # Under local steps, the global parameters are newest when a message has just arrived.
        is_fresh = rounds.steps_in_round == rounds.settings.overlap_steps if rounds else self.batches % self.every == 0
        if is_fresh and self.batches >= CHECK_EVERY + (self.models[-1][0] if self.models else 0):
            weights = [*(rounds.outer.weights.parts if rounds else model.parameters()), *model.buffers()]
            self.models.append((self.batches, time.time(), [each.detach().clone() for each in weights]))
        if self.saves and self.batches % ORDER["checkpoint_every"] == 0:
            trainer.save_checkpoint(Path(ORDER["folder"], "last.ckpt"))

    def on_train_epoch_end(self, *_: Any) -> None:
        self.data.batches.finish_epoch()

    def on_train_end(self, *_: Any) -> None:
        self.bits = cluster.bits_from_here() - self.bits

    @torch.no_grad()
    def arrival(self, trainer: Trainer, samples: int | None) -> tuple[float, float, float]:
        """The batches and the time from which the models stay at the target, interpolated, and the last shortfall."""
        model, validation = trainer.lightning_module, self.data.task.val.spaced(samples)
        later, last = (math.inf, math.inf, 0.0), None
        for batches, clock, weights in reversed(self.models):
            torch._foreach_copy_([*model.parameters(), *model.buffers()], weights)
            found = measure(trainer, self.data, validation, "val")
            accuracy = found.get("val_accuracy")
            shortfall = found["val_loss"] - ORDER["target"] if accuracy is None else ORDER["target"] - accuracy
            if last is None and (last := shortfall) > 0:
                break
            if shortfall > 0:
                share = shortfall / (shortfall - later[2])
                return batches + share * (later[0] - batches), clock + share * (later[1] - clock), last
            later = batches, clock, shortfall
        return later[0], later[1], math.inf if last is None else last


def train(method: str, task: Task, lr: float, seed: int, most: int, timed: bool) -> dict[str, Any]:
    config, settings = configure(method, [f"optimizer.lr={lr}", f"seed={seed}"])
    size, accumulated = ORDER["ranks_per_host"], config.trainer.accumulate_grad_batches or 1
    data = Feed(task, config, size * int(os.environ["NODE_RANK"]) + int(os.environ["LOCAL_RANK"]), 2 * size)
    course, learner = Course(data, most, timed, accumulated), Learner(config, data)
    trainer = Trainer(
        accelerator="cpu",
        max_epochs=config.trainer.max_epochs,
        max_steps=config.trainer.max_steps or -1,
        accumulate_grad_batches=accumulated,
        gradient_clip_val=config.trainer.gradient_clip_val,
        limit_val_batches=0,
        use_distributed_sampler=False,
        callbacks=[course, Steering(config, learner)],
        devices=size,
        num_nodes=2,
        strategy=SVRGStrategy(**settings, gradient_as_bucket_view=True),
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    )
    trainer.fit(learner, datamodule=data)
    batches, clock, shortfall = course.arrival(trainer, config.measure_samples)
    parameters = sum(parameter.numel() for parameter in trainer.lightning_module.parameters())
    counted = getattr(trainer.strategy, "link_bits_sent", None)
    return {
        "reached": shortfall <= 0,
        "shortfall": round(shortfall, 4),  # of the last model
        "steps": round(min(batches, course.batches)),
        "seconds": round(min(clock, course.models[-1][1]) - ORDER["launched"], 1),
        "seconds to the first step": round(course.started - ORDER["launched"], 1),
        "sync_every": getattr(trainer.strategy, "sync_every", 1),
        "parameters": parameters,
        "mean wire bits": round(course.bits / parameters / course.batches, 4),
        "mean counted bits": counted and round(size * counted / parameters / course.batches, 4),
    }


def attempt(method: str, task: Task, lr: float, most: int) -> tuple[float, float, float]:
    """Smaller is better: the batches to the target, the shortfall, and then the rate."""
    try:
        found = train(method, task, lr, 0, most, timed=False)
    except FloatingPointError:
        return math.inf, math.inf, lr
    if os.environ["NODE_RANK"] == os.environ["LOCAL_RANK"] == "0":
        print(f"{method} at {lr:g}: {found['steps']} batches, {found['shortfall']:.4f} short at the end", flush=True)
    return found["steps"] if found["reached"] else math.inf, found["shortfall"], lr


def search(method: str, task: Task) -> float:
    run = partial(attempt, method, task, most=ORDER["give_up"])
    best = first = run(float(configure(method, [])[0].optimizer.lr))
    for factor in (0.5, 2):
        while (found := run(best[2] * factor)) < best:
            best = found
        if best != first:
            break
    return best[2]


def main() -> None:
    ORDER.update(json.loads(sys.argv[1]))
    assembly.quieten_lightning()
    with configs(Path(__file__).parents[1]):
        task = load_task(compose("config", ORDER["overrides"]).data)
        found: Any = {method: search(method, task) for method in ORDER.get("search", ())}
        found = found or train(**ORDER["run"], task=task, timed=True)
    if os.environ["LOCAL_RANK"] == "0":
        Path(ORDER["folder"], "report.json").write_text(json.dumps(found))
    if torch.distributed.is_initialized():
        torch.distributed.barrier()


if __name__ == "__main__":
    main()
