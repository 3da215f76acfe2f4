"""One rank of bench_link.py, which hands it its order as JSON."""

import json
import math
import os
import re
import sys
import time
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import cluster
import torch
from hydra import compose, initialize_config_dir
from lightning.pytorch import Callback, LightningModule, Trainer
from omegaconf import DictConfig, OmegaConf
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook

from signsvrg import SVRGCallback, SVRGStrategy
from signsvrg.bench.cli import config_folder
from signsvrg.bench.tasks.catalog import load_task
from signsvrg.bench.tasks.task import Task
from signsvrg.bench.training import assembly
from signsvrg.bench.training.feed import Feed
from signsvrg.bench.training.measure import measure
from signsvrg.exchange.settings import PRESETS

ORDER: dict[str, Any] = {}
SIGN_METHODS = {"ef_signsgd": "ef_signsgd", "signsvrg": "signsvrg_var2", "adaptive": "signsvrg_adaptive"}
LOCAL_METHODS = {
    "local": {"exchange": "onebit"},
    "diloco": {},
    "torchft": {},  # it is the same method, and so takes as many steps
    "topk": {"exchange": "topk"},
    "orthotopk": {
        "exchange": "topk",
        "topk_density": 0.125,
        "orthogonalize": True,
        "outer_lr": 1.5,
        "overlap_steps": 2,
    },
}
CHECK_EVERY = 8  # batches


def configure(method: str, overrides: list[str]) -> tuple[DictConfig, dict[str, Any]]:
    """The strategy's arguments too. Every method gets islands and per-host checkpoints, if it can take them."""
    method, *changes = method.split("+")
    if changes:
        config, settings = configure(method, overrides)
        return config, settings | dict(OmegaConf.from_dotlist(changes))
    hosts, overrides = {"island_size": "node", "local_checkpoints": True}, [*ORDER["overrides"], *overrides]
    if method in SIGN_METHODS:
        return compose("config", [f"optimizer={SIGN_METHODS[method]}", "exchange=mean", *overrides]), hosts | {
            "exchange": "mean"
        }
    if method == "muon":
        return compose("config", ["optimizer=muon", "optimizer.momentum=0.9", *overrides]), hosts | {"exchange": "fp16"}
    config = compose("config", [f"optimizer={ORDER['optimizer']}", *overrides])
    if preset := PRESETS.get(f"svrg_{method}_link"):
        return config, preset
    if match := re.fullmatch(rf"({'|'.join(LOCAL_METHODS)})(\d+)(?:@(.+))?", method):
        return config, hosts | LOCAL_METHODS[match[1]] | {
            "sync_every": int(match[2]),
            "outer_momentum": float(match[3] or 0),
        }
    if match := re.fullmatch(r"accumulate(\d+)", method):
        batches = config.trainer.accumulate_grad_batches = int(match[1])
        config.schedule.warmup_steps //= batches
        config.trainer.max_steps = config.trainer.max_steps and config.trainer.max_steps // batches
        return config, hosts | {"exchange": "onebit"}
    if not (match := re.fullmatch(r"(powersgd|stock)(\d*)", method)):
        return config, hosts | {"exchange": "allreduce" if method == "fp32" else method}
    rank = int(match[2] or ORDER["powersgd_rank"])
    if match[1] == "powersgd":
        return config, hosts | {"exchange": "powersgd", "powersgd_rank": rank}
    state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2)
    return config, {"local_checkpoints": True, "ddp_comm_state": state, "ddp_comm_hook": powerSGD_hook.powerSGD_hook}


class Course(Callback):
    """Ends after `most` batches. While searching it ends at the target too, and in a timed run it saves."""

    def __init__(self, data: Feed, samples: int | None, most: float, every: int | None) -> None:
        self.data, self.most, self.every, self.validation = data, most, every, data.task.val.spaced(samples)
        self.batches, self.shortfall = 0, math.inf

    def judge(self, trainer: Trainer) -> None:
        found = measure(trainer, self.data, self.validation, "val")
        accuracy = found.get("val_accuracy")
        self.shortfall = found["val_loss"] - ORDER["target"] if accuracy is None else ORDER["target"] - accuracy

    def on_train_start(self, *_: Any) -> None:
        self.started, self.bits = time.time(), cluster.bits_from_here()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.data.batches.done += 1
        self.batches += 1
        if self.every and self.batches % self.every == 0:
            self.judge(trainer)
        trainer.should_stop = self.shortfall <= 0 or self.batches >= self.most
        if not (self.every or trainer.should_stop or self.batches % ORDER["checkpoint_every"]):
            trainer.save_checkpoint(Path(ORDER["folder"], "last.ckpt"))

    def on_train_epoch_end(self, *_: Any) -> None:
        self.data.batches.finish_epoch()

    def on_train_end(self, trainer: Trainer, _: LightningModule) -> None:
        if not self.every:
            trainer.save_checkpoint(Path(ORDER["folder"], "last.ckpt"))
            self.ended, self.bits = time.time(), cluster.bits_from_here() - self.bits
            self.judge(trainer)


class TorchFT(Callback):
    """Each host is a replica, and the first runs the lighthouse. Equal seeds spare its first broadcast."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings, self.stack = settings, ExitStack()

    def on_train_start(self, trainer: Trainer, model: LightningModule) -> None:
        import torchft
        from torchft.coordination import LighthouseServer
        from torchft.local_sgd import DiLoCo

        host, patience, momentum = os.environ["NODE_RANK"], timedelta(minutes=5), self.settings["outer_momentum"]
        self.lighthouse = LighthouseServer(f"{ORDER['at']}:29510", 2, quorum_tick_ms=10) if host == "0" else None
        self.store = torch.distributed.TCPStore(ORDER["at"], 29511, is_master=True, wait_for_workers=False)
        place = {"rank": 0, "world_size": 1, "store_addr": ORDER["at"], "store_port": 29511, "hostname": ORDER["at"]}
        place |= {"lighthouse_addr": f"http://{os.environ['MASTER_ADDR']}:29510", "replica_id": host}
        group = torchft.ProcessGroupGloo(patience)
        manager = torchft.Manager(group, bool, dict, 2, False, patience, init_sync=False, **place)
        outer = torch.optim.SGD(model.parameters(), 1.0, momentum, nesterov=momentum > 0)
        options = {"pin_memory": False, "use_bucketization": True, "bucket_cap_mb": 25}
        self.stack.enter_context(
            DiLoCo(manager, [model], trainer.optimizers[0], outer, self.settings["sync_every"], **options)
        )


def train(method: str, task: Task, lr: float, seed: int, most: float, timed: bool) -> tuple[Trainer, Course]:
    config, settings = configure(method, [f"optimizer.lr={lr}", f"seed={seed}"])
    size, accumulated = ORDER["ranks_per_host"], config.trainer.accumulate_grad_batches or 1
    data = Feed(task, config.data, seed, size * int(os.environ["NODE_RANK"]) + int(os.environ["LOCAL_RANK"]), 2 * size)
    # Only where a round has ended, since the model in between has not been paid for.
    every = None if timed else math.lcm(CHECK_EVERY, settings.get("sync_every", 1), accumulated)
    callbacks: list[Callback] = [course := Course(data, config.measure_samples, min(most, ORDER["give_up"]), every)]
    callbacks += [SVRGCallback(dataloader=data.full_pass_dataloader)] * config.variance_reduction.enabled
    if timed and method.startswith("torchft"):
        assert size == 1, "torchft is raced with one rank a host"
        data.share_of = Feed(task, config.data, seed, 0, 1).share_of  # it is alone as far as Lightning knows
        ranks, callbacks = {"devices": 1}, [TorchFT(settings), *callbacks]
    else:
        ranks = {"devices": size, "num_nodes": 2, "strategy": SVRGStrategy(**settings, gradient_as_bucket_view=True)}
    trainer = Trainer(
        accelerator="cpu",
        max_epochs=config.trainer.max_epochs,
        max_steps=config.trainer.max_steps or -1,
        accumulate_grad_batches=accumulated,
        gradient_clip_val=config.trainer.gradient_clip_val,
        limit_val_batches=0,
        use_distributed_sampler=False,
        callbacks=callbacks,
        **ranks,
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    )
    trainer.fit(assembly.build_learner(config, data), datamodule=data)
    return trainer, course


def attempt(
    method: str, task: Task, lr: float, most: float = math.inf, seed: int = 0
) -> tuple[float, float, float, int]:
    """Smaller is better: the batches to the target, the shortfall, and then the rate and the batches taken."""
    try:
        trainer, course = train(method, task, lr, seed, most, timed=False)
    except FloatingPointError:
        return math.inf, math.inf, lr, 1
    if trainer.is_global_zero:
        print(f"{method} at {lr:g}, seed {seed}: {course.batches} batches, {course.shortfall:.4f} short", flush=True)
    return course.batches if course.shortfall <= 0 else math.inf, course.shortfall, lr, course.batches


def search(method: str, given: str, task: Task) -> list[dict[str, Any]]:
    run = partial(attempt, method, task)
    best = first = run(float(given or configure(method, [])[0].optimizer.lr))
    for factor in () if given else (0.5, 2):
        while (found := run(best[2] * factor, best[0])) < best:
            best = found
        if best != first:
            break
    steps = [best[3], *(run(best[2], seed=seed)[3] for seed in range(1, ORDER["seeds"]))]
    return [{"method": method, "lr": best[2], "seed": seed, "steps": each} for seed, each in enumerate(steps)]


def timed_run(run: dict[str, Any], task: Task) -> dict[str, Any]:
    trainer, course = train(run["method"], task, run["lr"], run["seed"], run["steps"], timed=True)
    parameters = sum(parameter.numel() for parameter in trainer.lightning_module.parameters())
    counted = getattr(trainer.strategy, "link_bits_sent", None)
    return {
        "reached": course.shortfall <= 1e-3,  # torchft rounds otherwise than the search did
        "shortfall": round(course.shortfall, 4),
        "seconds": round(course.ended - ORDER["launched"], 1),
        "seconds to the first step": round(course.started - ORDER["launched"], 1),
        "parameters": parameters,
        "mean wire bits": round(course.bits / parameters / course.batches, 4),
        "mean counted bits": counted and round(ORDER["ranks_per_host"] * counted / parameters / course.batches, 4),
    }


def main() -> None:
    ORDER.update(json.loads(sys.argv[1]))
    assembly.quieten_lightning()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        task = load_task(compose("config", ORDER["overrides"]).data)
        found = [run for method, lr in ORDER.get("search", ()) for run in search(method, lr, task)]
        found = found or [timed_run(ORDER["run"], task)]
    if os.environ["LOCAL_RANK"] == "0":
        Path(ORDER["folder"], "report.json").write_text(json.dumps(found))
    if torch.distributed.is_initialized():
        torch.distributed.barrier()
    sys.stdout.flush()
    os._exit(0)  # torchft's threads would keep it


if __name__ == "__main__":
    main()
