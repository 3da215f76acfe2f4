"""Lets a ModelCheckpoint keep to its own host's folder, where Lightning would give all ranks the first one's."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils._pytree import tree_map_only

from signsvrg.lightning.checkpoints.files import local_path
from signsvrg.shadowing import shadow


def _savers(trainer: Trainer) -> Iterator[ModelCheckpoint]:
    return (callback for callback in trainer.checkpoint_callbacks if isinstance(callback, ModelCheckpoint))


def _moved(path: str, old: str, new: str) -> str:
    return new + path[len(old) :] if f"{path}{os.sep}".startswith(old.rstrip(os.sep) + os.sep) else path


def usual_folder(trainer: Trainer) -> Path:
    return Path(next((each.dirpath for each in _savers(trainer) if each.dirpath), trainer.default_root_dir))


def keep_own_folders(trainer: Trainer, first_root: str, of_host: Callable[[Any], Any]) -> None:
    """Before the callbacks are set up. `first_root` is the first rank's `default_root_dir`.

    `of_host` gives all ranks of a host the value of its first, since a time stamp may give each a folder of its own.
    """

    def setup(saver: ModelCheckpoint, undo: list[Callable[[], None]], *args: Any, **kwargs: Any) -> None:
        undo.pop()()
        own = saver.dirpath
        saver.setup(*args, **kwargs)
        saver.dirpath = own or _moved(str(saver.dirpath), first_root, os.path.abspath(trainer.default_root_dir))  # noqa: PTH100
        saver.dirpath = of_host(saver.dirpath)
        local_path(saver.dirpath)

    for saver in _savers(trainer):
        saver.save_last = saver.save_last and True  # Lightning would make a link on the first host only
        undo: list[Callable[[], None]] = []
        undo.append(shadow(saver, "setup", partial(setup, saver, undo)))


def adopt_folders(checkpoint: dict[str, Any], trainer: Trainer, path: Path) -> None:
    """The file may come from a host that keeps the same checkpoints in another folder."""
    for saver in _savers(trainer):
        state = checkpoint.get("callbacks", {}).get(saver.state_key)
        if state and state["dirpath"] and path.resolve().parent == Path(str(saver.dirpath)).resolve():
            move = partial(_moved, old=str(state["dirpath"]), new=str(saver.dirpath))
            state.update(tree_map_only(str, move, state))
            state["best_k_models"] = {move(name): score for name, score in state["best_k_models"].items()}
