"""The tasks by `data.name`."""

from collections.abc import Callable

from omegaconf import DictConfig

from signsvrg.bench.errors import UsageError
from signsvrg.bench.tasks.images.task import READERS, load_images
from signsvrg.bench.tasks.task import Task
from signsvrg.bench.tasks.text.task import load_text

TASKS: dict[str, Callable[[DictConfig], Task]] = {**dict.fromkeys(READERS, load_images), "text": load_text}


def load_task(config: DictConfig) -> Task:
    if config.get("train"):
        return load_images(config)
    if config.name not in TASKS:
        raise UsageError(f"Unknown data.name {config.name!r}. Set data.train, or choose one of: {', '.join(TASKS)}.")
    return TASKS[config.name](config)
