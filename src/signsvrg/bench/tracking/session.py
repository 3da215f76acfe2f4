"""A run's W&B side: online where that works, offline otherwise, and never a prompt."""

import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from signsvrg.bench.runs.history import AXES, LINK_AXES
from signsvrg.bench.runs.identity import variant_name

MODES = ("auto", "online", "offline")
_CONNECT_SECONDS = 20


def _settings() -> Any:
    """The client's, from its files and the environment.

    This and `is_logged_in` reach below its public names, because `wandb.login` contacts the server.
    """
    os.environ.setdefault("WANDB_SILENT", "true")
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    from wandb.sdk import wandb_setup

    return wandb_setup.singleton().settings


def is_logged_in() -> bool:
    host = _settings().base_url
    from wandb.errors import AuthenticationError
    from wandb.sdk.lib.wbauth import authenticate_session

    try:
        return authenticate_session(host=host, source="signsvrg", prompt=False, update_session=False) is not None
    except AuthenticationError as error:
        warnings.warn(f"W&B cannot use your login ({error}). Run `wandb login --relogin`.", stacklevel=1)
        return False


def choose_mode(requested: str) -> str:
    mode = _settings().mode if requested == "auto" else requested
    if mode in ("offline", "dryrun", "disabled") or is_logged_in():
        return mode
    if requested == "online":
        warnings.warn("You are not logged in to W&B. Logging offline; upload with signsvrg-sync.", stacklevel=1)
    return "offline"


def label(name: object, most: int = 128) -> str:
    """W&B takes only strings, and limits their length."""
    text = str(name)
    return text if len(text) <= most else f"{text[: most - 9]}-{zlib.crc32(text.encode()):08x}"


@contextmanager
def tracked(options: DictConfig, folder: Path, identity: dict[str, Any]) -> Iterator[Any]:
    """Opens the W&B run that `identity` (the folder's run.json) names, and always closes it."""
    mode = choose_mode(options.mode)
    _settings()
    import wandb

    def start(mode: Any) -> Any:
        config = identity["config"]
        return wandb.init(
            mode=mode,
            resume="allow",
            reinit="create_new",
            project=options.project,
            entity=options.entity,
            id=identity["id"],
            name=identity["name"],
            group=label(config["sweep"]),
            job_type=label(config["optimizer_name"], 64),
            dir=str(folder),
            config=config | {"variant": variant_name(identity)},
            settings=wandb.Settings(init_timeout=_CONNECT_SECONDS, console="off"),
        )

    try:
        run = start(mode)
    except wandb.Error as error:
        if mode != "online":
            raise
        warnings.warn(f"W&B is out of reach ({error}). Logging offline; upload with signsvrg-sync.", stacklevel=1)
        wandb.teardown()
        run = start("offline")
    for axis in (*AXES, *LINK_AXES):
        run.define_metric(axis)
    run.define_metric("*", step_metric="epoch")
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code)
