"""Writes small image data sets in several formats, and checks what a run reads from them."""

import gzip
import struct
import unicodedata

import numpy as np
from PIL import Image

from helpers.runs import configure
from signsvrg.bench.feed import load_task

RANDOM = np.random.default_rng(0)
PIXELS, LABELS = RANDOM.integers(256, size=(60, 3, 32, 32), dtype=np.uint8), np.arange(60, dtype=np.uint8) % 10


def load(name, root, *overrides):
    return load_task(configure(f"data={name}", f"data.root='{root}'", *overrides).data)


def contents(images):
    pixels, labels = images.__getitems__(range(len(images)))
    return sorted(zip(labels.tolist(), (image.numpy().tobytes() for image in pixels), strict=True))


def assert_holds(corpus, pixels, labels, test_from):
    def expected(part):
        return sorted(zip(labels[part].tolist(), (image.tobytes() for image in pixels[part]), strict=True))

    assert sorted(contents(corpus.train) + contents(corpus.val)) == expected(slice(test_from))
    assert contents(corpus.test) == expected(slice(test_from, None))
    assert len(corpus.val) > 0


def write_idx(folder, joint="-", suffix="", zipped=False):
    folder.mkdir(parents=True, exist_ok=True)
    for split, part in (("train", slice(50)), ("t10k", slice(50, None))):
        for kind, array in (("images", PIXELS[part, 0]), ("labels", LABELS[part])):
            content = struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()
            path = folder / f"{split}-{kind}{joint}idx{array.ndim}-ubyte{suffix}"
            path.write_bytes(gzip.compress(content) if zipped else content)


GREY = RANDOM.integers(256, size=(40, 6, 8), dtype=np.uint8)
GREY[:, 0, 0] = 255
GREY[1] = 77  # of one shade, so that it is the same at any size
CLASSES = ("a cat", "élan")


def write_folder(root, held_out="test", messy=False):
    for number, pixels in enumerate(GREY):
        split = "" if held_out is None else "train" if number < 30 else held_out
        name = unicodedata.normalize("NFD" if messy and number >= 30 else "NFC", CLASSES[number % 2])
        folder = root / split / name
        folder.mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(pixels).convert("RGB")
        if messy:
            image = image.resize((20, 9)) if number == 1 else image.convert(["L", "RGB", "RGBA", "LA"][number % 4])
            image = Image.fromarray(pixels).convert("P") if number == 4 else image
            for stray in (folder / ".DS_Store", folder / f"._{number}.png", folder / "Thumbs.db", root / "notes.txt"):
                stray.write_bytes(b"junk")
            (folder.parent / ".ipynb_checkpoints").mkdir(exist_ok=True)
        image.save(folder / f"photo {number:02}.{'PNG' if messy else 'png'}")
    return root
