"""Tells the split folders of an image folder from its classes."""

import os
import re
import unicodedata
import warnings
from pathlib import Path

from signsvrg.bench.errors import UsageError

LAYOUT = "ROOT/train/CLASS/image.jpg with val or test beside train, or ROOT/CLASS/image.jpg"
_CLUTTER = {"__macosx", "thumbs.db", "desktop.ini", "@eadir"}
_WORDS = {
    "train": ("train", "training", "trainset", "trn"),
    "val": ("val", "valid", "validation", "valset", "dev", "eval", "evaluation"),
    "test": ("test", "testing", "testset", "holdout"),
}


def entries(folder: Path) -> list[os.DirEntry]:
    with os.scandir(folder) as found:
        visible = [entry for entry in found if entry.name[0] != "." and entry.name.lower() not in _CLUTTER]
    return sorted(visible, key=lambda entry: plain(entry.name))


def plain(name: str) -> str:
    """macOS stores accents as separate characters."""
    return unicodedata.normalize("NFC", name)


def _subfolders(folder: Path) -> dict[str, Path]:
    return {plain(entry.name): Path(entry) for entry in entries(folder) if entry.is_dir()}


def split_named(name: str) -> str | None:
    """By a word in it, as in seg_train, test_set or TrainData."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
    splits = [split for split, known in _WORDS.items() if words.intersection(known)]
    return splits[0] if len(splits) == 1 else None


def _unwrapped(folder: Path) -> Path:
    """An archive often unpacks into a folder of its own name."""
    inner = list(_subfolders(folder).values())
    return _unwrapped(inner[0]) if len(inner) == 1 and _subfolders(inner[0]) else folder


def split_folders(root: Path) -> dict[str, Path]:
    if not root.is_dir():
        raise UsageError(f"There is no folder {root.resolve()}. Set data.root to an image folder: {LAYOUT}.")
    present = _subfolders(root)
    named = {name: split for name in present if (split := split_named(name))}
    # "train" may also be a class, beside "car" and "plane": then it holds images and no folders.
    if any(split == "train" and _subfolders(present[name]) for name, split in named.items()):
        return _chosen(present, named)
    if named and len(named) == len(present):
        raise UsageError(f"{root} has split folders, but no train folder with classes in it. The layout is {LAYOUT}.")
    if (inner := _unwrapped(root)) != root:
        return split_folders(inner)
    inside = [_subfolders(folder).keys() for folder in present.values()]
    if len(inside) > 1 and len(inside[0]) > 1 and all(names == inside[0] for names in inside):
        raise UsageError(
            f"{', '.join(present)} in {root} hold the same folders, so they look like splits and not classes. If they "
            "are splits, name them train, val and test. If they are classes, move them into a folder named train."
        )
    return {"train": root}


def _chosen(present: dict[str, Path], named: dict[str, str]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for split in _WORDS:
        names = [name for name in named if named[name] == split]
        names = [name for name in names if name.lower() in _WORDS[split][:3]] or names
        if len(names) > 1:
            raise UsageError(
                f"{' and '.join(str(present[n]) for n in names)} could each be the {split} split. Keep one."
            )
        if names:
            found[split] = _unwrapped(present.pop(names[0]))
    classes = _subfolders(found["train"]).keys()
    for folder in present.values():
        if len(found) == 1 and _subfolders(_unwrapped(folder)).keys() == classes:
            raise UsageError(f"{folder} looks like a split, but its name tells not which. Rename it to val or test.")
        warnings.warn(f"{folder} is not used: it is none of the splits {', '.join(found)}.", stacklevel=1)
    return found
