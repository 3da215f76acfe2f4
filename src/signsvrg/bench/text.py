"""From a folder of text files to windows of bytes, in which each byte predicts the next."""

import codecs
import hashlib
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor, nn
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.bench.image_files import split_named
from signsvrg.bench.task import Batch, Samples, Task, construct, require_small
from signsvrg.files import files_under

_WIDE_TEXT = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)  # the only text with zero bytes
_START = 2**16  # bytes, by which most files that are no text can be told


@dataclass
class NextByte(Task):
    context: int

    @override
    def describe(self) -> str:
        return f"Windows of {self.context} bytes from {len(self.train.labels.unique())} files\n{super().describe()}"

    @property
    @override
    def values_a_sample(self) -> int:
        return 256 * self.context

    @override
    def build_network(self, constructor: Any) -> nn.Module:
        return construct(constructor, "text, such as model=gpt", vocabulary=256, context=self.context)

    @override
    def prepare(self, batch: Batch, dtype: torch.dtype) -> Batch:
        windows = batch[0].long()
        return windows[:, :-1], windows[:, 1:]

    @override
    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return nn.functional.cross_entropy(outputs.flatten(0, 1), targets.flatten())


def load_text(config: DictConfig, loss: Any) -> NextByte:
    """A split without files of its own comes from each file's end: test data last, and validation data before it."""
    if loss not in (None, "cross_entropy"):
        raise UsageError("Text has the cross-entropy of the next byte as its loss. Set loss=null.")
    for key in "shift", "flip", "test_time_augmentation":
        if config.get(key) not in (None, 0, "none"):
            raise UsageError(f"data.{key} is for images, and this is text. Set data.{key}=null.")
    root = Path(str(config.root)).expanduser()
    texts = list((files := _read_files(root)).values())
    pieces, splits = [], _splits_of(list(files))
    test_share, val_share = (config[f"{split}_fraction"] * (split not in splits) for split in ("test", "val"))
    for text, split in zip(texts, splits, strict=True):
        test_from = len(text) - round(test_share * len(text))
        cuts = {"train": [test_from - round(val_share * test_from), test_from], "val": [0, len(text)], "test": [0, 0]}
        pieces.append(np.split(text, cuts[split]))
    train, val, test = (_windows(split, config.context) for split in zip(*pieces, strict=True))
    if not (train and test and (val or not config.val_fraction)):
        raise UsageError(
            f"data.root={root} holds {sum(map(len, texts)):,} bytes of text, too few for a window of "
            f"{config.context + 1} bytes each to train, validate and test on. Add text, or lower data.context."
        )
    digest = hashlib.sha256(b"".join(hashlib.sha256(text.data).digest() for text in texts))
    digest.update(" ".join(splits).encode() if set(splits) != {"train"} else b"")
    return NextByte(train, val, test, digest.hexdigest()[:16], config.context)


def _splits_of(paths: list[Path]) -> list[str]:
    """By the name at the top of each path. Unless one says "train", only a name that says nothing else counts."""
    names = [path.parts[0] if path.parts else "" for path in paths]
    has_train = any(split_named(name) == "train" for name in names)
    return [(split_named(name) if has_train or Path(name).stem.isalpha() else None) or "train" for name in names]


def _read_files(root: Path) -> dict[Path, np.ndarray]:
    """By their paths under the root."""
    if not root.exists():
        raise UsageError(f"data.root={root} does not exist. Point it at a folder of text files.")
    visible = (
        p
        for p in (files_under(root) if root.is_dir() else ())
        if not any(part.startswith(".") for part in p.relative_to(root).parts)
    )
    texts, binary, size = {}, [], 0
    for path in [root] if root.is_file() else sorted(visible):
        try:
            with path.open("rb") as file:
                content = file.read(_START)
                if not _is_binary(content):
                    require_small(size := size + path.stat().st_size, root)
                    content += file.read()
        except OSError as error:
            raise UsageError(f"Cannot read {path} ({error.strerror}). Mend it, or move it away.") from error
        if _is_binary(content):
            binary.append(path)
        elif content:
            texts[path.relative_to(root)] = np.frombuffer(content, dtype=np.uint8)
    skipped = f"Skipped {len(binary)} files that are not text, such as {binary[0]}." if binary else ""
    if not texts:
        raise UsageError(f"data.root={root} holds no text. Point it at a folder of text files. {skipped}".strip())
    if skipped:
        warnings.warn(skipped, stacklevel=2)
    return texts


def _is_binary(content: bytes) -> bool:
    return b"\0" in content and not content.startswith(_WIDE_TEXT)


def _windows(pieces: tuple[np.ndarray, ...], context: int) -> Samples:
    """Pieces are joined, so that short files count too. A window's label is the file that it begins in."""
    text = torch.from_numpy(np.concatenate(pieces))
    starts = context * torch.arange(max(len(text) - 1, 0) // context)
    labels = torch.bucketize(starts, torch.tensor([len(piece) for piece in pieces]).cumsum(dim=0), right=True)
    return Samples(partial(_read_windows, text, context + 1), labels, starts)


def _read_windows(text: Tensor, length: int, starts: Tensor) -> Tensor:
    return text[starts[:, None] + torch.arange(length)]
