"""A run whose hosts each keep a folder of their own, and may leave and join."""

from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Trainer

from signsvrg.bench.errors import UsageError
from signsvrg.bench.runs.folder import RunFolder
from signsvrg.files import write_text
from signsvrg.lightning.base import ExchangeStrategy
from signsvrg.lightning.checkpoints.files import writer_on_disk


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
