"""A run's W&B side: online where that works, offline otherwise, and never a prompt."""

import configparser
import netrc
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from omegaconf import DictConfig

from signsvrg.bench.runs.history import AXES
from signsvrg.bench.runs.identity import variant_name

MODES = ("auto", "online", "offline")
_CONNECT_SECONDS = 20


def _server() -> str:
    """`wandb login --host` keeps the server's address in a settings file."""
    folder = Path(os.environ.get("WANDB_CONFIG_DIR", "~/.config/wandb")).expanduser()
    settings = configparser.ConfigParser()
    settings.read([folder / "settings", Path("wandb/settings")])
    return os.environ.get("WANDB_BASE_URL") or settings.get("default", "base_url", fallback="https://api.wandb.ai")


def is_logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        return urlsplit(_server()).netloc in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


def choose_mode(requested: str) -> str:
    if requested != "auto":
        return requested
    return os.environ.get("WANDB_MODE") or ("online" if is_logged_in() else "offline")


@contextmanager
def tracked(options: DictConfig, folder: Path, identity: dict[str, Any]) -> Iterator[Any]:
    """Opens the W&B run that `identity` (the folder's run.json) names, and always closes it."""
    os.environ.setdefault("WANDB_SILENT", "true")
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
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
            group=config["sweep"],
            job_type=config["optimizer_name"],
            dir=str(folder),
            config=config | {"variant": variant_name(config)},
            settings=wandb.Settings(init_timeout=_CONNECT_SECONDS, console="off"),
        )

    mode = choose_mode(options.mode)
    try:
        run = start(mode)
    except wandb.Error as error:
        if mode != "online":
            raise
        warnings.warn(f"W&B is out of reach ({error}). Logging offline; upload with signsvrg-sync.", stacklevel=1)
        wandb.teardown()
        run = start("offline")
    for axis in AXES:
        run.define_metric(axis)
    run.define_metric("*", step_metric="epoch")
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code)
