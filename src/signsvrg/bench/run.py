"""One run, from its configuration to result.json."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig

from signsvrg.bench.errors import UsageError
from signsvrg.bench.runs.finding import resolved
from signsvrg.bench.runs.folder import RunFolder, is_elastic, summary
from signsvrg.bench.runs.identity import pauses_on_time
from signsvrg.bench.runs.provenance import Code, changes, code_of
from signsvrg.bench.schema import settle
from signsvrg.bench.tasks.catalog import load_task
from signsvrg.bench.tracking.session import agents_run_id, report_again, tracked
from signsvrg.bench.training import assembly, hosts
from signsvrg.bench.training.checkpoints import LastCheckpoint, resuming_from
from signsvrg.bench.training.feed import Feed
from signsvrg.bench.training.measure import measure
from signsvrg.bench.training.preemption import Preempted, listen, requeue_if_asked, stop_requests
from signsvrg.bench.training.recorder import EpochLines, Recorder
from signsvrg.bench.training.settings import check_settings
from signsvrg.devices import why_gpus_are_unusable
from signsvrg.lightning import SVRGCallback
from signsvrg.lightning.stopping import TIME_UP
from signsvrg.workers import spare_workers


@contextmanager
def _blaming_the_configuration() -> Iterator[None]:
    try:
        yield
    except UsageError:
        raise
    except (ValueError, TypeError, RuntimeError, MisconfigurationException, InstantiationException) as error:
        raise UsageError(str(error)) from error


def run(
    config: DictConfig, path: Path, one_process_only: bool = False, launched: float | None = None
) -> dict[str, Any]:
    """Trains, or resumes, or finds the run finished. Every rank calls it; the first one on each disk writes.

    Returns the result, which is empty if `trainer.max_time` has interrupted the run.
    """
    launched = launched or time.perf_counter()
    assembly.quieten_lightning()
    settle(config)
    folder = RunFolder(path)
    plain = resolved(config)
    with _blaming_the_configuration():
        check_settings(config)
        elastic = is_elastic(plain)
        if not elastic:  # its refusal says more than the Trainer's would
            folder.earlier_run(plain)
        pauses = pauses_on_time(plain)
        trainer = assembly.build_trainer(config, path, pauses)
        seconds = assembly.allowed_seconds(config) if pauses else math.inf
        if one_process_only and trainer.world_size > 1:
            raise UsageError(
                "A sweep cannot have Lightning start its ranks: each of them would run the whole sweep again. Use "
                f"hydra/launcher=slurm, or `torchrun --nproc-per-node {trainer.num_devices} train.py -m ...`."
            )
        start = (hosts.on_each_disk if elastic else hosts.on_one_disk)(trainer, folder, plain)
        earlier = start.earlier
        unmoved = earlier is not None and earlier["config"]["data"]["root"] == config.data.root
        same_ranks = elastic or (earlier is not None and earlier.get("ranks") == trainer.world_size)
        result = start.result if unmoved and same_ranks else None
        if result is None:
            task = load_task(config.data)
            facts = {"data_fingerprint": task.fingerprint, "ranks": trainer.world_size}
            if earlier:
                folder.require_same(earlier, facts | {"ranks": earlier["ranks"]} if elastic else facts)
            result = start.result
        code = code_of(plain)
        if earlier and trainer.is_global_zero:
            _warn_of_changed_code(folder, earlier, code, finished=result is not None)
        if result is not None:
            if trainer.is_global_zero:
                if earlier and config.logger.wandb and agents_run_id():
                    report_again(config.logger.wandb, folder, earlier, result)
                print(f"This run is finished already.\n{summary(result, folder)}")
            return result
        if trainer.is_global_zero:
            print(f"{config.data.name}: {task.describe()}\n{assembly.describe_devices(trainer)}", flush=True)
        if config.trainer.accelerator == "auto" and (problem := why_gpus_are_unusable()):
            warnings.warn(f"Training on the CPU. {problem}", stacklevel=1)
        data = Feed(task, config.data, config.seed, trainer.global_rank, trainer.world_size, config.shard)
        learner = assembly.build_learner(config, data)
        assembly.try_optimizer(config, learner, trainer)
        options, reducer = dict(plain["variance_reduction"]), None
        if options.pop("enabled"):
            reducer = SVRGCallback(**options, dataloader=data.full_pass_dataloader, log=False)
    if config.full_batch:
        trainer.accumulate_grad_batches = len(data.batches)
    if len(task.val) < trainer.world_size:
        trainer.limit_val_batches = 0

    with stop_requests() as stop:
        try:
            with ExitStack() as stack:
                stack.callback(spare_workers())
                tracker = None
                if start.writes:
                    identity = stack.enter_context(
                        folder.claimed(plain, facts, code, start.identifier or agents_run_id())
                    )
                    if config.logger.wandb and trainer.is_global_zero:
                        tracker = stack.enter_context(tracked(config.logger.wandb, path, identity))

                def publish(row: dict[str, float]) -> None:
                    if tracker:
                        tracker.log({name: value for name, value in row.items() if value is not None})

                measuring = config.measure_every_n_epochs, config.measure_samples
                budget = config.get("max_gradient_evaluations")
                recorder = Recorder(data, reducer, folder.history, publish, *measuring, start.writes, launched, budget)
                if budget:
                    learner.decay_by(lambda: recorder.share_of_budget)
                saver = LastCheckpoint(folder.checkpoint, config.checkpoint_every_n_steps, stop, recorder, seconds)
                saves = config.trainer.enable_checkpointing is not False
                silent = trainer.progress_bar_callback or config.trainer.enable_progress_bar is False
                lines = None if silent else EpochLines(recorder)
                assembly.add_callbacks(trainer, reducer, recorder, lines, saver if saves else None)
                if earlier and trainer.is_global_zero:
                    print(f"Resuming from {folder.checkpoint}")
                trainer.fit(learner, datamodule=data, **(resuming_from(folder.checkpoint) if earlier else {}))
                listen(stop)
                result = _conclude(trainer, data, recorder, config)
                if start.writes:
                    folder.write("result", result)
                    if tracker:
                        tracker.summarize(result)
                    print(summary(result, folder))
                return result
        except Preempted as preemption:
            if trainer.is_global_zero:
                cause = " by trainer.max_time, and not finished" if preemption.number == TIME_UP else ""
                print(
                    f"Stopped at step {trainer.global_step}{cause}. The same command resumes from {folder.checkpoint}"
                )
                requeue_if_asked(preemption.number)
            trainer.strategy.barrier()  # srun ends the job as soon as one rank leaves
            if preemption.number == TIME_UP:
                return {}
            raise


def _warn_of_changed_code(folder: RunFolder, run: dict[str, Any], code: Code, finished: bool) -> None:
    if found := dict.fromkeys(change for earlier in run.get("code", ()) for change in changes(earlier, code)):
        effect = "Its result is that of the old code" if finished else "It goes on with the new code"
        warnings.warn(
            f"The code has changed since {folder.path} trained: {'; '.join(found)}. {effect}. To train it anew, move "
            "that folder away or choose another run_dir.",
            stacklevel=1,
        )


def _conclude(trainer: Trainer, data: Feed, recorder: Recorder, config: DictConfig) -> dict[str, Any]:
    """The only place where the test data is read."""
    learner = trainer.lightning_module.to(trainer.strategy.root_device)
    figures = {
        **measure(trainer, data, data.task.test, "test"),
        **measure(trainer, data, data.task.val, "val"),
        **recorder.training_set_figures(trainer),
    }
    if config.data.get("test_time_augmentation"):
        figures["test_accuracy_tta"] = measure(trainer, data, data.task.test, "test", views=True)["test_accuracy"]
    if not all(map(math.isfinite, figures.values())):
        raise FloatingPointError(f"The loss or gradient is not finite after step {trainer.global_step}. Lower the lr.")
    costs = dict(recorder.costs)
    return {
        **figures,
        "epochs": costs.pop("epoch"),
        "steps": costs.pop("step"),
        **costs,
        "parameters": sum(parameter.numel() for parameter in learner.parameters()),
        "ranks": trainer.world_size,
        "backend": getattr(trainer.optimizers[0], "backend", "torch"),
        "max_epochs": config.trainer.max_epochs,
    }
