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
from signsvrg.bench.task import Batch, Samples, Task, construct
from signsvrg.validation import require_count

_WIDE_TEXT = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)  # the only text with zero bytes


@dataclass
class NextByte(Task):
    context: int

    @override
    def describe(self) -> str:
        return f"Windows of {self.context} bytes from {len(self.train.labels.unique())} files\n{super().describe()}"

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


def load_text(config: DictConfig) -> NextByte:
    """The end of each file is held out: test data last, and validation data before it."""
    require_count("data.context", config.context)
    for key in "shift", "flip", "test_time_augmentation":
        if config.get(key) not in (None, 0, "none"):
            raise UsageError(f"data.{key} is for images, and this is text. Set data.{key}=null.")
    root = Path(str(config.root)).expanduser()
    texts = _read_files(root)
    pieces = []
    for text in texts:
        test_from = len(text) - round(config.test_fraction * len(text))
        pieces.append(np.split(text, [test_from - round(config.val_fraction * test_from), test_from]))
    train, val, test = (_windows(split, config.context) for split in zip(*pieces, strict=True))
    if not (train and test and (val or not config.val_fraction)):
        raise UsageError(
            f"data.root={root} holds {sum(map(len, texts)):,} bytes of text, too few for a window of "
            f"{config.context + 1} bytes each to train, validate and test on. Add text, or lower data.context."
        )
    digest = hashlib.sha256(b"".join(hashlib.sha256(text.data).digest() for text in texts))
    return NextByte(train, val, test, digest.hexdigest()[:16], config.context)


def _read_files(root: Path) -> list[np.ndarray]:
    if not root.exists():
        raise UsageError(f"data.root={root} does not exist. Point it at a folder of text files.")
    visible = (p for p in root.rglob("*") if not any(part.startswith(".") for part in p.relative_to(root).parts))
    texts, binary = [], []
    for path in [root] if root.is_file() else sorted(path for path in visible if not path.is_dir()):
        try:
            content = path.read_bytes()
        except OSError as error:
            raise UsageError(f"Cannot read {path} ({error.strerror}). Mend it, or move it away.") from error
        if b"\0" in content and not content.startswith(_WIDE_TEXT):
            binary.append(path)
        elif content:
            texts.append(np.frombuffer(content, dtype=np.uint8))
    skipped = f"Skipped {len(binary)} files that are not text, such as {binary[0]}." if binary else ""
    if not texts:
        raise UsageError(f"data.root={root} holds no text. Point it at a folder of text files. {skipped}".strip())
    if skipped:
        warnings.warn(skipped, stacklevel=2)
    return texts


def _windows(pieces: tuple[np.ndarray, ...], context: int) -> Samples:
    """Pieces are joined, so that short files count too. A window's label is the file that it begins in."""
    text = torch.from_numpy(np.concatenate(pieces))
    starts = context * torch.arange(max(len(text) - 1, 0) // context)
    labels = torch.bucketize(starts, torch.tensor([len(piece) for piece in pieces]).cumsum(dim=0), right=True)
    return Samples(partial(_read_windows, text, context + 1), labels, starts)


def _read_windows(text: Tensor, length: int, starts: Tensor) -> Tensor:
    return text[starts[:, None] + torch.arange(length)]
