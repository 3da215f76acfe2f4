"""One run, from its configuration to result.json."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig

from signsvrg.bench import UsageError, assembly
from signsvrg.bench.checkpoints import LastCheckpoint, Preempted, listen, requeue_if_asked, stop_requests
from signsvrg.bench.config import check_settings
from signsvrg.bench.feed import load_task
from signsvrg.bench.learner import TaskSubject
from signsvrg.bench.own_module import OwnData, OwnSubject
from signsvrg.bench.provenance import Code, changes, code_of, own_code
from signsvrg.bench.recorder import EpochLines, Recorder
from signsvrg.bench.runs import (
    Origin,
    RunFolder,
    essentials,
    find_folder,
    is_elastic,
    pauses_on_time,
    resolved,
    summary,
)
from signsvrg.bench.schema import has_own_module, settle
from signsvrg.bench.steering import Steering
from signsvrg.bench.subject import Subject
from signsvrg.bench.task import Task
from signsvrg.bench.tracking import agents_run_id, report_again, tracked
from signsvrg.bench.whole_batch import WholeBatch
from signsvrg.comm.link import Link
from signsvrg.comm.replicas import require_same_on_all_ranks
from signsvrg.devices import why_gpus_are_unusable
from signsvrg.files import write_text
from signsvrg.lightning import SVRGCallback
from signsvrg.lightning.base import ExchangeStrategy
from signsvrg.lightning.checkpoints.files import writer_on_disk
from signsvrg.lightning.stopping import TIME_UP, spare_workers
from signsvrg.optim.snapshot import SolverHooks

_OF_THE_HOST = ("data.root", "trainer.devices", "trainer.num_nodes", "trainer.accelerator")

# A run whose hosts each keep a folder of their own, and may leave and join.


@dataclass
class StartState:
    """What all ranks agree on before the run starts."""

    earlier: dict[str, Any] | None  # its run.json, if it has trained
    writes: bool  # this rank keeps the folder that it sees
    identifier: str | None = None
    result: dict[str, Any] | None = None


def on_one_disk(trainer: Trainer, folder: RunFolder, config: dict[str, Any]) -> StartState:
    return StartState(folder.earlier_run(config), trainer.is_global_zero, result=folder.finished_result(config))


def on_each_disk(trainer: Trainer, folder: RunFolder, config: dict[str, Any]) -> StartState:
    """Starts the ranks and settles who is which. A folder that is new or behind gets its records from a peer."""
    strategy = trainer.strategy
    assert isinstance(strategy, ExchangeStrategy)
    if strategy.launcher is not None:
        strategy.launcher.launch(lambda: None, trainer=trainer)
    earlier, problem = None, None
    try:
        earlier = folder.earlier_run(config)
    except UsageError as error:
        problem = str(error)
    link = strategy.rendezvous(trainer, None).link
    rows = folder.history.stat().st_size if earlier and folder.history.exists() else 0
    found = link.gather_objects((problem, earlier and earlier["id"], rows, bool(folder.finished_result(config))))
    problems, identifiers, lengths, finished = zip(*found, strict=True)
    if any(problems):
        raise UsageError(next(filter(None, problems)))
    records, result = None, None
    if any(identifiers):
        if len(runs := set(filter(None, identifiers))) > 1:
            raise UsageError(f"The hosts' folders {folder.path} hold different runs: {sorted(runs)}. Move one away.")
        fullest = max(range(link.size), key=lambda rank: (bool(identifiers[rank]), lengths[rank]))
        if not all(identifiers) or len(set(lengths)) > 1:
            history = folder.history.read_text() if link.rank == fullest and lengths[fullest] else None
            records = strategy.broadcast((earlier, history), fullest)
            earlier = records[0]
        if any(finished):
            result = strategy.broadcast(folder.finished_result(config), finished.index(True))
    rendezvous = strategy.rendezvous(trainer, folder.checkpoint if earlier and not result else None)
    writes = (
        writer_on_disk(rendezvous.link, folder.path, rendezvous.launch, trainer.local_rank == 0) == trainer.global_rank
    )
    if writes and records and earlier:
        folder.write("run", earlier)
        write_text(folder.history, records[1] or "")
    if writes and result:
        folder.write("result", result)
    return StartState(earlier, writes, earlier["id"] if earlier else rendezvous.launch, result)


# One run, from its configuration to result.json.


@contextmanager
def _blaming_the_configuration() -> Iterator[None]:
    try:
        yield
    except UsageError:
        raise
    except (ValueError, TypeError, RuntimeError, MisconfigurationException, InstantiationException) as error:
        raise UsageError(str(error)) from error


Source = Task | OwnData  # a run's data, once it has been read


def _load(config: DictConfig) -> Source:
    return OwnData(config) if has_own_module(config) else load_task(config.data, config.loss)


def _origin(task: Source, config: dict[str, Any]) -> Origin:
    return Origin(task.fingerprint, task.content, code_of(config))


def locate(config: DictConfig, parent: Path) -> tuple[Path, Source]:
    """The folder of this configuration's run on today's data and code, and that data."""
    settle(config)
    with _blaming_the_configuration():
        check_settings(config)
        task, plain = _load(config), resolved(config)
    return find_folder(plain, parent, _origin(task, plain)), task


def run(
    config: DictConfig,
    path: Path,
    one_process_only: bool = False,
    launched: float | None = None,
    task: Source | None = None,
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
        start = (on_each_disk if elastic else on_one_disk)(trainer, folder, plain)
        earlier, seen = start.earlier, folder.progress()
        task = task or _load(config)
        origin, result = _origin(task, plain), start.result
        if earlier:
            folder.require_same(earlier, origin, earlier["ranks"] if elastic else trainer.world_size)
        if earlier and trainer.is_global_zero:
            _tell_of_upgrades(folder, earlier, origin.code)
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
        subject = TaskSubject(config, task, trainer) if isinstance(task, Task) else OwnSubject(config, task, trainer)
        budget = config.max_gradient_evaluations or math.ceil((config.max_passes or 0) * subject.size)
        steering, whole_batch = Steering(config, subject.module, budget / subject.size), None
        assembly.try_optimizer(config, steering, subject.module, trainer)
        options, reducer = dict(plain["variance_reduction"]), None
        if options.pop("enabled"):
            reducer = SVRGCallback(**options, dataloader=subject.full_pass, log=False)
        if config.full_batch and isinstance(subject, TaskSubject) and not config.sets_own_step:
            trainer.accumulate_grad_batches = len(subject.data.batches)
        elif config.full_batch:
            whole_batch = WholeBatch(trainer, subject.large_batches, config.sets_own_step)

    with stop_requests() as stop:
        try:
            with ExitStack() as stack:
                stack.callback(spare_workers())
                tracker = None
                if start.writes:
                    identifier = start.identifier or agents_run_id()
                    identity = stack.enter_context(folder.claimed(plain, origin, trainer.world_size, identifier, seen))
                stack.enter_context(_recording_failure(folder, config, trainer, start.writes))
                if start.writes and config.logger.wandb and trainer.is_global_zero:
                    tracker = stack.enter_context(tracked(config.logger.wandb, path, identity))

                def publish(row: dict[str, float]) -> None:
                    if tracker:
                        tracker.log({name: value for name, value in row.items() if value is not None})

                recording = folder.history, publish, config.measure_every_n_epochs, start.writes, launched, budget
                recorder = Recorder(subject, reducer, whole_batch, *recording)
                if budget:
                    steering.decay_by(lambda: recorder.share_of_budget)
                saving = config.checkpoint_every_n_steps, stop, recorder, seconds, subject.resumes_within_epochs
                saver = LastCheckpoint(folder.checkpoint, *saving)
                saves = config.trainer.enable_checkpointing is not False
                silent = trainer.progress_bar_callback or config.trainer.enable_progress_bar is False
                lines = None if silent else EpochLines(recorder)
                callbacks = _SameRun(plain, origin), subject, reducer, whole_batch, recorder, steering, lines
                assembly.add_callbacks(trainer, *callbacks, saver if saves else None)
                if earlier and trainer.is_global_zero:
                    print(f"Resuming from {folder.checkpoint}")
                resumed = folder.checkpoint if earlier else None
                # A user's module may keep any object among its hyperparameters, and only its own run wrote the file.
                only_weights = isinstance(subject, TaskSubject)
                trainer.fit(subject.module, datamodule=subject.data, ckpt_path=resumed, weights_only=only_weights)
                listen(stop)
                result = _conclude(trainer, subject, recorder, config)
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


@contextmanager
def _recording_failure(folder: RunFolder, config: DictConfig, trainer: Trainer, has_folder: bool) -> Iterator[None]:
    """A rank that does not keep the folder knows that its own job does once it has taken a step."""
    try:
        yield
    except Exception as error:
        if has_folder or trainer.global_step:
            with suppress(OSError):  # the run's own error is the one to act on
                folder.record_first_failure(config, error)
        raise


class _SameRun(Callback):
    """Each rank has read its own command line, data and code."""

    def __init__(self, config: dict[str, Any], origin: Origin) -> None:
        own = essentials(config) | {"the data's content": origin.content} | own_code(origin.code)
        self._settings = {key: value for key, value in own.items() if key not in _OF_THE_HOST}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.world_size > 1:
            with _blaming_the_configuration():
                require_same_on_all_ranks(self._settings, Link(trainer.strategy.root_device))


def _tell_of_upgrades(folder: RunFolder, run: dict[str, Any], code: Code) -> None:
    if found := dict.fromkeys(change for earlier in run["code"] for change in changes(earlier, code)):
        print(f"Since {folder.path} trained, {'; '.join(found)}.")


def _conclude(trainer: Trainer, subject: Subject, recorder: Recorder, config: DictConfig) -> dict[str, Any]:
    module, optimizer = trainer.lightning_module.to(trainer.strategy.root_device), trainer.optimizers[0]
    figures = recorder.training_set_figures(trainer) | subject.held_out_figures(trainer)
    if not all(map(math.isfinite, figures.values())):
        raise FloatingPointError(f"The loss or gradient is not finite after step {trainer.global_step}. Lower the lr.")
    costs = dict(recorder.costs)
    return {
        **figures,
        "epochs": costs.pop("epoch"),
        "passes": costs["gradient_evaluations"] / subject.size,
        "steps": costs.pop("step"),
        **costs,
        "parameters": sum(parameter.numel() for parameter in module.parameters()),
        "ranks": trainer.world_size,
        "backend": getattr(optimizer, "backend", "torch"),
        "max_epochs": config.trainer.max_epochs,
        **({"converged": optimizer.result.converged} if isinstance(optimizer, SolverHooks) else {}),
    }
