"""Trains on two ranks over a rate-limited link between two network namespaces. Needs Linux, root and iproute2.

Takes train.py's overrides, such as: data=mnist data.root=... 'model.network.hidden=[1280]'
Each method runs until it reaches the target validation accuracy, or for the configured epochs.
"""

import argparse
import json
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from lightning.pytorch import Callback, LightningModule, Trainer
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

from signsvrg import SVRGCallback, SVRGStrategy
from signsvrg.bench.cli import config_folder
from signsvrg.bench.tasks.catalog import load_task
from signsvrg.bench.tasks.task import Task
from signsvrg.bench.training import assembly
from signsvrg.bench.training.feed import Feed
from signsvrg.bench.training.measure import measure

INTERFACE, ADDRESSES = "link0", ("192.0.2.1", "192.0.2.2")  # they exist only inside the two namespaces
METHODS = {
    "fp32": ["optimizer=sgd"],
    "fp16": ["optimizer=sgd"],
    "powersgd": ["optimizer=sgd"],
    "ef_signsgd": ["optimizer=ef_signsgd", "exchange=mean"],
    "signsvrg": ["optimizer=signsvrg_var2", "exchange=mean"],
    "adaptive": ["optimizer=signsvrg_adaptive", "exchange=mean"],
}
CHECK_EVERY = 10


@contextmanager
def linked_namespaces(rate: str) -> Iterator[list[str]]:
    names, made = [f"signsvrg-{os.getpid()}-{rank}" for rank in range(2)], []

    def run(command: str) -> None:
        subprocess.run(command.split(), check=True)

    try:
        for name in names:
            run(f"ip netns add {name}")
            made.append(name)
        run(f"ip link add {INTERFACE} netns {names[0]} type veth peer name {INTERFACE} netns {names[1]}")
        for name, address in zip(names, ADDRESSES, strict=True):
            run(f"ip -n {name} address add {address}/30 dev {INTERFACE}")
            run(f"ip -n {name} link set {INTERFACE} up")
            run(f"ip -n {name} link set lo up")
            run(f"tc -n {name} qdisc add dev {INTERFACE} root tbf rate {rate} burst 64kb latency 50ms")
        yield names
    finally:
        for name in made:
            run(f"ip netns delete {name}")


def interface_bits() -> int:
    return 8 * int(Path(f"/sys/class/net/{INTERFACE}/statistics/tx_bytes").read_text())


class Race(Callback):
    """The clock and the interface's counter stand still while accuracy is measured."""

    def __init__(self, data: Feed, target: float) -> None:
        self.data, self.target = data, target
        self.seconds: list[float] = []
        self.wire: list[int] = []
        self.accuracy = 0.0

    def restart(self) -> None:
        self.started, self.sent = time.perf_counter(), interface_bits()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.strategy.barrier()
        self.restart()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.seconds.append(time.perf_counter() - self.started)
        self.wire.append(interface_bits() - self.sent)
        self.data.batches.done += 1
        if trainer.global_step % CHECK_EVERY == 0:
            self.accuracy = measure(trainer, self.data, self.data.task.val, "val")["val_accuracy"]
            trainer.should_stop = self.accuracy >= self.target
        self.restart()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.data.batches.finish_epoch()


def race(method: str, task: Task, overrides: list[str], options: argparse.Namespace) -> dict[str, Any]:
    config = compose("config", [*METHODS[method], *overrides])
    hooks: dict[str, Any] = {
        "fp16": {"ddp_comm_hook": default_hooks.fp16_compress_hook},
        "powersgd": {
            "ddp_comm_hook": powerSGD_hook.powerSGD_hook,
            "ddp_comm_state": powerSGD_hook.PowerSGDState(None, options.powersgd_rank, start_powerSGD_iter=2),
        },
    }
    strategy = SVRGStrategy(config.exchange, **hooks.get(method, {}))
    data = Feed(task, config.data, config.seed, int(os.environ["NODE_RANK"]), 2)
    clock = Race(data, options.target)
    reducer = SVRGCallback(dataloader=data.full_pass_dataloader) if config.variance_reduction.enabled else None
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(
        accelerator="cpu",
        devices=1,
        num_nodes=2,
        strategy=strategy,
        max_epochs=config.trainer.max_epochs,
        limit_val_batches=0,
        use_distributed_sampler=False,
        callbacks=[clock, reducer] if reducer else [clock],
        **off,
    )
    learner = assembly.build_learner(config, data)
    trainer.fit(learner, datamodule=data)
    parameters, steps = sum(parameter.numel() for parameter in learner.parameters()), len(clock.seconds)
    return {
        "method": method,
        "lr": config.optimizer.lr,
        "parameters": parameters,
        "reached": clock.accuracy >= options.target,
        "steps": steps,
        "snapshots": reducer.metrics()["snapshots"] if reducer else 0,
        "seconds": round(sum(clock.seconds), 2),
        "median step, ms": round(1e3 * statistics.median(clock.seconds), 1),
        "mean step with snapshots, ms": round(1e3 * statistics.mean(clock.seconds), 1),
        "median wire bits": round(statistics.median(clock.wire) / parameters, 4),
        "mean wire bits": round(statistics.mean(clock.wire) / parameters, 4),
        "mean counted bits": strategy.bits_sent and round(strategy.bits_sent / parameters / steps, 4),
    }


def be_a_rank(options: argparse.Namespace, overrides: list[str]) -> None:
    assembly.quieten_lightning()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        task = load_task(compose("config", overrides).data)
        for entry in options.methods.split(","):
            method, _, lr = entry.partition(":")
            result = race(method, task, [*overrides, *([f"optimizer.lr={lr}"] if lr else [])], options)
            if os.environ["NODE_RANK"] == "0":
                print(json.dumps({"link": options.inside, **result}), flush=True)


def launch(rate: str) -> None:
    with linked_namespaces(rate) as names:
        shared = os.environ | {"MASTER_ADDR": ADDRESSES[0], "MASTER_PORT": "29500", "GLOO_SOCKET_IFNAME": INTERFACE}
        # Lightning takes each rank for a machine of its own, and would give both of them all the cores.
        shared["OMP_NUM_THREADS"] = str(max(os.cpu_count() // 2, 1))
        ranks = [
            subprocess.Popen(
                ["ip", "netns", "exec", name, sys.executable, *sys.argv, "--inside", rate],
                env=shared | {"NODE_RANK": str(rank), "LOCAL_RANK": "0"},
            )
            for rank, name in enumerate(names)
        ]
        try:
            while None in (codes := [rank.poll() for rank in ranks]) and not any(codes):
                time.sleep(0.5)
        finally:
            for rank in ranks:
                rank.kill()
                rank.wait()
    if any(codes):
        sys.exit("A rank failed; its error is above.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", default="100mbit,1gbit")
    parser.add_argument("--methods", default=",".join(METHODS), help="METHOD or METHOD:LR, separated by commas")
    parser.add_argument("--target", type=float, default=0.95)
    parser.add_argument("--powersgd-rank", type=int, default=4)
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    options, overrides = parser.parse_known_args()
    if options.inside:
        be_a_rank(options, overrides)
    elif os.geteuid() != 0:
        sys.exit("Making network namespaces needs root. Run this with sudo.")
    else:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the namespaces are removed
        for rate in options.rates.split(","):
            launch(rate)


if __name__ == "__main__":
    main()
