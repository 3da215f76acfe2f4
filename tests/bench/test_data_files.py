"""Data in the forms that people have it in, and in the ways that it breaks."""

import functools
import http.server
import os
import pickle
import shutil
import tarfile
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.image_files import (
    GREY,
    LABELS,
    PIXELS,
    assert_holds,
    contents,
    load,
    write_folder,
    write_idx,
)
from helpers.processes import free_port
from helpers.runs import train, weights
from torchvision import datasets
from torchvision.datasets.utils import calculate_md5

from signsvrg.bench import UsageError

HTML = b"\n<!DOCTYPE html><html><body>403 Forbidden</body></html>"


@pytest.mark.parametrize("place", ["MNIST/raw", "."])
@pytest.mark.parametrize("joint", ["-", "."])
@pytest.mark.parametrize(("suffix", "zipped"), [("", False), (".gz", True), (".gz", False), ("", True)])
def test_idx_forms(tmp_path, place, joint, suffix, zipped):
    write_idx(tmp_path / "mes données" / place, joint, suffix, zipped)
    assert_holds(load("mnist", tmp_path / "mes données"), PIXELS[:, :1], LABELS, 50)


def test_fashion_mnist_is_not_taken_from_mnists_folder(tmp_path):
    write_idx(tmp_path / "MNIST/raw")
    with pytest.raises(UsageError, match=r"data\.download=true.*FashionMNIST/raw.*data\.root"):
        load("fashion_mnist", tmp_path)
    write_idx(tmp_path / "FashionMNIST/raw")
    assert load("fashion_mnist", tmp_path).shape == (1, 32, 32)


DAMAGE = {"truncated": lambda old: old[:-9], "web page": lambda old: HTML, "Cannot read": lambda old: b""}


def damage(path, kind):
    path.write_bytes(DAMAGE[kind](path.read_bytes()))
    return pytest.raises(UsageError, match=f"(?=.*{path.name})(?=.*{kind})")


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_damaged_idx(tmp_path, kind, suffix):
    write_idx(tmp_path, suffix=suffix, zipped=bool(suffix))
    with damage(tmp_path / f"t10k-images-idx3-ubyte{suffix}", kind):
        load("mnist", tmp_path)


def test_labels_of_another_split(tmp_path):
    write_idx(tmp_path)
    shutil.copy(tmp_path / "t10k-labels-idx1-ubyte", tmp_path / "train-labels-idx1-ubyte")
    with pytest.raises(UsageError, match="10 labels for the 50 images"):
        load("mnist", tmp_path)


def write_cifar(root, classes, archive):
    folder = root / ("cifar-10-batches-py" if classes == 10 else "cifar-100-python")
    folder.mkdir(parents=True)
    parts = {f"data_batch_{i + 1}": slice(10 * i, 10 * i + 10) for i in range(5)} | {"test_batch": slice(50, 60)}
    for name, part in (parts if classes == 10 else {"train": slice(50), "test": slice(50, 60)}).items():
        batch = {
            "data": PIXELS[part].reshape(-1, 3072),
            "labels" if classes == 10 else "fine_labels": LABELS[part].tolist(),
        }
        # The official files come from Python 2 and NumPy 1.
        (folder / name).write_bytes(pickle.dumps(batch, protocol=2).replace(b"numpy._core", b"numpy.core"))
    if not archive:
        return folder
    with tarfile.open(root / f"cifar-{classes}-python.tar.gz", "w:gz") as file:
        file.add(folder, folder.name)
    shutil.rmtree(folder)
    return root / f"cifar-{classes}-python.tar.gz"


@pytest.mark.parametrize("classes", [10, 100])
@pytest.mark.parametrize("archive", [False, True])
def test_cifar_forms(tmp_path, classes, archive):
    for root in (write_cifar(tmp_path, classes, archive), tmp_path):
        corpus = load(f"cifar{classes}", root)
        assert_holds(corpus, PIXELS, LABELS, 50)
        assert corpus.classes == classes


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize("archive", [False, True])
def test_damaged_cifar(tmp_path, kind, archive):
    path = write_cifar(tmp_path, 10, archive)
    with damage(path if archive else path / "data_batch_3", kind):
        load("cifar10", tmp_path)


def test_cifar_pickle_cannot_call_functions(tmp_path):
    (write_cifar(tmp_path, 100, False) / "test").write_bytes(pickle.dumps({"data": os.getcwd}))
    with pytest.raises(UsageError, match="getcwd"):
        load("cifar100", tmp_path)


@pytest.fixture
def server(tmp_path):
    (tmp_path / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    os.environ["no_proxy"] = "127.0.0.1"
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        yield "data.download=true", f"data.mirror=http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_download(tmp_path, server, monkeypatch):
    write_idx(tmp_path / "served", suffix=".gz", zipped=True)
    archive = write_cifar(tmp_path / "served", 10, archive=True)
    with pytest.raises(UsageError, match="corrupted"):  # these are not the official files
        load("mnist", "data", *server)
    sums = [(name, calculate_md5(tmp_path / "served" / name)) for name, _ in datasets.MNIST.resources]
    monkeypatch.setattr(datasets.MNIST, "resources", sums)
    monkeypatch.setattr(datasets.CIFAR10, "tgz_md5", calculate_md5(archive))
    for overrides in (server, ()):
        assert_holds(load("mnist", "data", *overrides), PIXELS[:, :1], LABELS, 50)
        assert_holds(load("cifar10", "data", *overrides), PIXELS, LABELS, 50)


@pytest.mark.parametrize("failure", ["404", "corrupted", "refused"])
def test_failed_download_says_where_to_put_the_file(tmp_path, server, failure):
    if failure == "corrupted":
        (tmp_path / "served/cifar-10-python.tar.gz").write_bytes(HTML)
    closed = [f"data.mirror=http://127.0.0.1:{free_port()}"] if failure == "refused" else []
    with pytest.raises(UsageError, match=rf"{failure}.*put cifar-10-python\.tar\.gz in {tmp_path}/data"):
        load("cifar10", "data", *server, *closed)
    assert not list(Path("data").glob("*cifar*"))


@pytest.mark.parametrize("held_out", ["test", "val"])
@pytest.mark.parametrize("messy", [False, True])
@pytest.mark.parametrize("limit", [2, 0], ids=["in memory", "streamed"])
def test_folder_forms(tmp_path, held_out, messy, limit):
    corpus = load(
        "imagefolder", write_folder(tmp_path / "my données", held_out, messy), f"data.memory_limit_gb={limit}"
    )
    assert_holds(corpus, GREY[:, None].repeat(3, axis=1), np.arange(40) % 2, 30)
    assert corpus.train.streamed == (limit == 0)
    assert corpus.fingerprint == load("imagefolder", write_folder(tmp_path / "clean")).fingerprint


def test_folder_without_splits_and_with_all_three(tmp_path):
    corpus = load("imagefolder", write_folder(tmp_path / "flat", None), "data.image_size=[3,4]")
    assert (len(corpus.train), len(corpus.val), len(corpus.test), corpus.shape) == (30, 2, 8, (3, 3, 4))
    assert corpus.test.labels.bincount().tolist() == [4, 4]
    assert len({*contents(corpus.train), *contents(corpus.val), *contents(corpus.test)}) == 40
    shutil.copytree(write_folder(tmp_path / "three") / "test", tmp_path / "three/val")
    corpus = load("imagefolder", tmp_path / "three")
    assert (len(corpus.train), len(corpus.val), len(corpus.test)) == (30, 10, 10)


def test_streaming_trains_to_the_same_weights(tmp_path):
    common = (
        "data=imagefolder",
        f"data.root={write_folder(tmp_path / 'images')}",
        "data.batch_size=8",
        "data.augment=true",
    )
    train("memory", *common, "trainer.max_epochs=2")
    train("disk", *common, "trainer.max_epochs=2", "data.memory_limit_gb=0", "data.workers=1")
    torch.testing.assert_close(weights("memory"), weights("disk"), rtol=0, atol=0)


@pytest.mark.parametrize("kind", DAMAGE)
def test_damaged_image(tmp_path, kind):
    path = write_folder(tmp_path) / "test/a cat/photo 30.png"
    path.write_bytes(path.read_bytes()[:-30])
    with damage(path, kind):
        load("imagefolder", tmp_path)


def test_empty_and_unmatched_classes(tmp_path):
    (write_folder(tmp_path) / "test/dog").mkdir()
    with pytest.raises(UsageError, match="test/dog has no images"):
        load("imagefolder", tmp_path)
    shutil.copy(tmp_path / "test/a cat/photo 30.png", tmp_path / "test/dog")
    with pytest.raises(UsageError, match="test/dog has no counterpart"):
        load("imagefolder", tmp_path)
    with pytest.raises(UsageError, match=r"Set data\.root"):
        load("imagefolder", tmp_path / "nowhere")
