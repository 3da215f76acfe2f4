"""The Hydra configs of `train.py`, with the resolver and the defaults that they take from the library."""

from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path

from hydra import initialize, initialize_config_dir
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf

from signsvrg.comm.settings import Choices


class _SearchedLast(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        # Hydra puts --config-dir before the first provider of this name, so a user's file wins over ours.
        search_path.append("schema", f"pkg://{__name__}")


def _recipe_decay(lr: float, momentum: float = 0.0, *, _root_: DictConfig) -> float:
    """The weight decay that the experiment's recipe gives an optimizer whose default learning rate is `lr`.

    An entry for the optimizer's name wins. Otherwise the weights shrink by `recipe.shrinkage` a step. Pass a
    `momentum` only if the decay goes through it, as SGD's does.
    """
    recipe = _root_.get("recipe") or {}
    if (listed := (recipe.get("weight_decay") or {}).get(_root_.get("optimizer_name", None))) is not None:
        return listed
    shrinkage = float(recipe.get("shrinkage") or 0)
    return shrinkage and float(f"{shrinkage * (1 - float(momentum)) / float(lr):.2g}")


def _optimizer_list() -> str:
    """Each file's comment, after Hydra's header."""
    files = sorted(Path(__file__).with_name("optimizer").glob("*.yaml"))
    return "\n".join(f"  {file.stem:22}{file.read_text('utf-8').splitlines()[1].lstrip('# ')}" for file in files)


def _group_list() -> str:
    groups = ("data", "model", "experiment", "trainer", "logger", "preset", "hydra/launcher")
    names = {group: sorted(file.stem for file in (Path(__file__).parent / group).glob("*.yaml")) for group in groups}
    return "\n".join(f"  {group:22}{', '.join(own)}" for group, own in names.items())


def _table_name(file: object) -> str:
    return "breast_cancer" if file is None else Path(str(file)).name.partition(".")[0] or "table"


OmegaConf.register_new_resolver("table_name", _table_name, replace=True)
OmegaConf.register_new_resolver("group_list", _group_list, replace=True)
OmegaConf.register_new_resolver("optimizer_list", _optimizer_list, replace=True)
OmegaConf.register_new_resolver("recipe_decay", _recipe_decay, replace=True)
ConfigStore.instance().store("exchange_choices", asdict(Choices()))


def register() -> None:
    """From now on Hydra finds these configs, after those of any folder that it is given."""
    Plugins.instance().register(_SearchedLast)


def configs(own_folder: Path | None = None) -> AbstractContextManager[object]:
    """Inside it, `hydra.compose("config", overrides)` works, for a script that has no command line to give Hydra."""
    register()
    if own_folder is None:
        return initialize(None, version_base="1.3")
    return initialize_config_dir(str(own_folder.resolve()), version_base="1.3")
