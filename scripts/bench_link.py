"""Trains on two ranks over a rate-limited link between two network namespaces. Needs Linux, root and iproute2.

Takes train.py's overrides, such as: data=mnist data.root=... 'model.network.hidden=[1280]'
Each method runs until it reaches the target on validation data, or to the configured end. First its learning rate is
doubled or halved on an unlimited link, for as long as that saves steps on seed 0.

Methods: fp32, fp16, onebit, powersgdRANK and stockRANK (PyTorch's hook as it comes, with two uncompressed steps) use
--optimizer. So do localH (one-bit moves every H steps) and dilocoH (float moves), either with an outer momentum as in
local8@0.6, and accumulateH (one bit, H batches a step). ef_signsgd, signsvrg and adaptive bring their own. METHOD:LR is
not tuned.
"""

import argparse
import csv
import json
import math
import os
import re
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from lightning.pytorch import Callback, LightningModule, Trainer
from omegaconf import DictConfig
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook

from signsvrg import SVRGCallback, SVRGStrategy
from signsvrg.bench.cli import config_folder
from signsvrg.bench.tasks.catalog import load_task
from signsvrg.bench.tasks.task import Task
from signsvrg.bench.training import assembly
from signsvrg.bench.training.feed import Feed
from signsvrg.bench.training.measure import measure

INTERFACE, ADDRESSES = "link0", ("192.0.2.1", "192.0.2.2")  # they exist only inside the two namespaces
SIGN_METHODS = {"ef_signsgd": "ef_signsgd", "signsvrg": "signsvrg_var2", "adaptive": "signsvrg_adaptive"}
METHODS = (
    "fp32,fp16,onebit,powersgd1,powersgd2,powersgd4,powersgd8,stock4,ef_signsgd,signsvrg,adaptive,"
    "local8,local8@0.6,diloco8,diloco8@0.6,accumulate8"
)
UNLIMITED = "unlimited"
CHECK_EVERY = 8  # batches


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
            if rate != UNLIMITED:
                run(f"tc -n {name} qdisc add dev {INTERFACE} root tbf rate {rate} burst 64kb latency 50ms")
        yield names
    finally:
        for name in made:
            run(f"ip netns delete {name}")


def interface_bits() -> int:
    return 8 * int(Path(f"/sys/class/net/{INTERFACE}/statistics/tx_bytes").read_text())


class Race(Callback):
    """The clock and the interface's counter stand still while the model is validated."""

    def __init__(self, data: Feed, target: float, samples: int | None, most_steps: float, every: int) -> None:
        self.every = every
        self.data, self.target, self.most_steps = data, target, most_steps
        self.validation = data.task.val.spaced(samples)
        self.seconds: list[float] = []
        self.wire: list[int] = []
        self.reached, self.shortfall = False, math.inf

    def restart(self) -> None:
        self.started, self.sent = time.perf_counter(), interface_bits()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.strategy.barrier()
        self.restart()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.seconds.append(time.perf_counter() - self.started)
        self.wire.append(interface_bits() - self.sent)
        self.data.batches.done += 1
        if len(self.seconds) % self.every == 0:
            found = measure(trainer, self.data, self.validation, "val")
            accuracy = found.get("val_accuracy")
            self.shortfall = found["val_loss"] - self.target if accuracy is None else self.target - accuracy
            self.reached = self.shortfall <= 0
            trainer.should_stop = self.reached or len(self.seconds) >= self.most_steps
        self.restart()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.data.batches.finish_epoch()


def configure(method: str, overrides: list[str], options: argparse.Namespace) -> tuple[DictConfig, SVRGStrategy]:
    if method in SIGN_METHODS:
        return compose("config", [f"optimizer={SIGN_METHODS[method]}", "exchange=mean", *overrides]), SVRGStrategy(
            "mean"
        )
    # The sign optimizers' steps are fused, so these get their fastest stock form too.
    config = compose("config", [f"optimizer={options.optimizer}", "++optimizer.fused=true", *overrides])
    strategy = partial(SVRGStrategy, gradient_as_bucket_view=True)
    if match := re.fullmatch(r"(local|diloco)(\d+)(?:@(.+))?", method):
        exchange = "onebit" if match[1] == "local" else "allreduce"
        return config, strategy(exchange, sync_every=int(match[2]), outer_momentum=float(match[3] or 0))
    if match := re.fullmatch(r"accumulate(\d+)", method):
        batches = config.trainer.accumulate_grad_batches = int(match[1])
        config.schedule.warmup_steps //= batches
        config.trainer.max_steps = config.trainer.max_steps and config.trainer.max_steps // batches
        return config, strategy("onebit")
    if not (match := re.fullmatch(r"(powersgd|stock)(\d*)", method)):
        return config, strategy("allreduce" if method == "fp32" else method)
    rank = int(match[2] or options.powersgd_rank)
    if match[1] == "powersgd":
        return config, strategy("powersgd", powersgd_rank=rank)
    state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2)
    return config, strategy(ddp_comm_state=state, ddp_comm_hook=powerSGD_hook.powerSGD_hook)


def race(
    method: str, task: Task, overrides: list[str], options: argparse.Namespace, most_steps: float = math.inf
) -> dict[str, Any]:
    config, strategy = configure(method, overrides, options)
    data = Feed(task, config.data, config.seed, int(os.environ["NODE_RANK"]), 2)
    # Only where a round has ended, since the model in between has not been paid for.
    every = math.lcm(CHECK_EVERY, strategy.sync_every, config.trainer.accumulate_grad_batches or 1)
    clock = Race(data, options.target, config.measure_samples, min(most_steps, options.give_up), every)
    reducer = SVRGCallback(dataloader=data.full_pass_dataloader) if config.variance_reduction.enabled else None
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(
        accelerator="cpu",
        devices=1,
        num_nodes=2,
        strategy=strategy,
        max_epochs=config.trainer.max_epochs,
        max_steps=config.trainer.max_steps or -1,
        accumulate_grad_batches=config.trainer.accumulate_grad_batches or 1,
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
        "seed": config.seed,
        "reached": clock.reached,
        "shortfall": round(clock.shortfall, 4),
        "steps": steps,
        "snapshots": reducer.metrics()["snapshots"] if reducer else 0,
        "seconds": round(sum(clock.seconds), 2),
        "median step, ms": round(1e3 * statistics.median(clock.seconds), 1),
        "mean step with snapshots, ms": round(1e3 * statistics.mean(clock.seconds), 1),
        "median wire bits": round(statistics.median(clock.wire) / parameters, 4),
        "mean wire bits": round(statistics.mean(clock.wire) / parameters, 4),
        "mean counted bits": strategy.bits_sent and round(strategy.bits_sent / parameters / steps, 4),
    }


def tune(method: str, task: Task, overrides: list[str], options: argparse.Namespace) -> float:
    def attempt(lr: float, most_steps: float) -> tuple[float, float, float]:
        try:
            result = race(method, task, [*overrides, f"optimizer.lr={lr}"], options, most_steps)
        except FloatingPointError:
            return math.inf, math.inf, lr
        report(result, options)
        return result["steps"] if result["reached"] else math.inf, result["shortfall"], lr

    best = first = attempt(configure(method, overrides, options)[0].optimizer.lr, math.inf)
    for factor in (0.5, 2):
        while (found := attempt(best[2] * factor, best[0])) < best:
            best = found
        if best != first:
            break
    return best[2]


def report(result: dict[str, Any], options: argparse.Namespace) -> None:
    if os.environ["NODE_RANK"] == "0":
        print(json.dumps({"link": options.inside, **result}), flush=True)
        if options.csv and not options.tuned_file:
            with options.csv.open("a", newline="") as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerows([["link", *result]] * (file.tell() == 0) + [[options.inside, *result.values()]])


def be_a_rank(options: argparse.Namespace, overrides: list[str]) -> None:
    assembly.quieten_lightning()
    methods = [entry.partition(":")[::2] for entry in options.methods.split(",")]
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        task = load_task(compose("config", overrides).data)
        if options.tuned_file:
            tuned = [f"{method}:{lr or tune(method, task, overrides, options)}" for method, lr in methods]
            if os.environ["NODE_RANK"] == "0":
                options.tuned_file.write_text(",".join(tuned))
            return
        for seed in range(options.seeds):
            for method, lr in methods:
                report(race(method, task, [*overrides, f"optimizer.lr={lr}", f"seed={seed}"], options), options)


def launch(rate: str, *arguments: str) -> None:
    with linked_namespaces(rate) as names:
        shared = os.environ | {"MASTER_ADDR": ADDRESSES[0], "MASTER_PORT": "29500", "GLOO_SOCKET_IFNAME": INTERFACE}
        # Lightning takes each rank for a machine of its own, and would give both of them all the cores.
        shared["OMP_NUM_THREADS"] = str(max(os.cpu_count() // 2, 1))
        ranks = [
            subprocess.Popen(
                ["ip", "netns", "exec", name, sys.executable, *sys.argv, *arguments, "--inside", rate],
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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rates", default="10mbit,100mbit,1gbit", help="with none, it only tunes")
    parser.add_argument("--methods", default=METHODS, help="METHOD or METHOD:LR, separated by commas")
    parser.add_argument("--optimizer", default="sgd")
    parser.add_argument("--target", type=float, default=0.95, help="a validation accuracy, or for text a loss")
    parser.add_argument("--give-up", type=int, default=sys.maxsize, help="after this many steps")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--powersgd-rank", default="4", help="for the method powersgd without a rank")
    parser.add_argument("--csv", type=Path, help="adds the timed runs to this file, for draw_links.py")
    parser.add_argument("--tuned-file", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    options, overrides = parser.parse_known_args()
    if options.inside:
        be_a_rank(options, overrides)
    elif os.geteuid() != 0:
        sys.exit("Making network namespaces needs root. Run this with sudo.")
    else:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the namespaces are removed
        methods = options.methods
        if any(":" not in method for method in methods.split(",")):
            with tempfile.NamedTemporaryFile("r") as tuned:
                launch(UNLIMITED, "--tuned-file", tuned.name)
                methods = tuned.read()
            print(f"Tuned: --methods {methods}", flush=True)
        for rate in filter(None, options.rates.split(",")):
            launch(rate, "--methods", methods)


if __name__ == "__main__":
    main()
