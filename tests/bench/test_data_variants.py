"""Data that is easy to misread: other names, other depths, other formats, and another data set."""

import gzip
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.image_files import GREY, LABELS, PIXELS, assert_holds, load, write_folder, write_idx
from PIL import Image

from signsvrg.bench import UsageError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FLAT = PIXELS[:, 0].reshape(60, -1)
SPLITS = {"train": slice(50), "test": slice(50, None)}


def renamed(train, test):
    root = write_folder(Path("images"))
    for old, new in (("train", train), ("test", test)):
        (root / old).rename("moving")
        (root / new).parent.mkdir(exist_ok=True)
        Path("moving").rename(root / new)
    return root


@pytest.mark.parametrize(
    "names",
    [
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("training_set", "test_set"),
        ("train", "eval"),
        ("TrainData", "VALID"),
        ("archive/train", "archive/test"),
    ],
)
def test_splits_under_other_names(names):
    assert_holds(load("imagefolder", renamed(*names)), GREY[:, None].repeat(3, axis=1), np.arange(40) % 2, 30)


@pytest.mark.parametrize(("names", "named"), [(("fold1", "fold2"), "fold1, fold2"), (("train", "prüfung"), "prüfung")])
def test_splits_whose_names_tell_nothing_are_refused(names, named):
    with pytest.raises(UsageError, match=named):
        load("imagefolder", renamed(*names))


def test_what_is_left_out_is_named():
    root = write_folder(Path("images"))
    shutil.copy(root / "test/a cat/photo 30.png", root / "train/stray.png")
    shutil.copytree(root / "test/a cat", root / "unlabelled")
    with pytest.warns(UserWarning) as caught:
        task = load("imagefolder", root)
    assert [word in str(each.message) for word, each in zip(("unlabelled", "stray"), caught, strict=True)] == [True] * 2
    assert "2 classes: a cat, élan" in task.describe()
    shutil.copytree(root / "test", root / "seg_test")
    (root / "test").rename(root / "test_b")
    with pytest.raises(UsageError, match="could each be the test split"):
        load("imagefolder", root)


def saved_as(save, suffix):
    for number, pixels in enumerate(GREY):
        folder = Path("images", "train" if number < 30 else "test", str(number % 2))
        folder.mkdir(parents=True, exist_ok=True)
        save(pixels, folder / f"{number:02}.{suffix}")
    return load("imagefolder", "images")


def turned(pixels, path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(pixels).transpose(Image.Transpose.ROTATE_90).save(path, exif=exif)


DEEP = {
    "16 bits up to 255": (lambda a: a.astype("u2"), "png"),
    "12 bits": (lambda a: a.astype("u2") * 16 + 7, "png"),
    "16 bits": (lambda a: a.astype("u2") * 257, "tif"),
    "floats up to 1": (lambda a: (a / 255).astype("f4"), "tif"),
    "floats up to 255": (lambda a: a.astype("f4"), "tif"),
    "floats around 0": (lambda a: (a / 127.5 - 1).astype("f4"), "tif"),
}


@pytest.mark.parametrize("form", [*DEEP, "turned"])
def test_deep_and_turned_images_give_the_network_what_the_plain_ones_do(form):
    def inputs(task):
        return [task.prepare(s.__getitems__(range(len(s))), torch.float32) for s in (task.train, task.val, task.test)]

    convert, suffix = DEEP.get(form, (None, "tif"))
    task = saved_as(turned if form == "turned" else lambda a, path: Image.fromarray(convert(a)).save(path), suffix)
    found = inputs(task)
    shutil.rmtree("images")
    torch.testing.assert_close(found, inputs(saved_as(lambda a, path: Image.fromarray(a).save(path), "png")))


@pytest.mark.parametrize("ink", [0, 255])
def test_ink_on_a_transparent_ground_shows(ink):
    def save(pixels, path):
        Image.fromarray(np.dstack([np.full_like(pixels, ink), np.uint8(255) * (pixels > 127)])).save(path)

    expected = np.where(GREY > 127, ink, 128).astype(np.uint8)
    assert_holds(saved_as(save, "png"), expected[:, None].repeat(3, axis=1), np.arange(40) % 2, 30)


@pytest.mark.parametrize(("value", "problem"), [(np.nan, "NaN"), (0, "Every pixel")])
def test_images_without_content_are_refused(value, problem):
    with pytest.raises(UsageError, match=problem):
        saved_as(lambda a, path: Image.fromarray(np.full(a.shape, value, "f4")).save(path), "tif")


def write_csv(header, last=False, delimiter=",", encoding="utf-8", pack=bytes, name="mnist_{}.csv"):
    for split, part in SPLITS.items():
        columns = [LABELS[part, None], FLAT[part]][:: -1 if last else 1]
        headings = [["label"], [f"pixel{i}" for i in range(1024)]][:: -1 if last else 1]
        rows = [[*headings[0], *headings[1]]] * header + np.hstack(columns).tolist()
        text = "\r\n".join(delimiter.join(map(str, row)) for row in rows)
        Path("root", name.format(split)).write_bytes(pack(f"{text}\r\n\r\n".encode(encoding)))


def write_npz(pixels, name="{kind}_{split}"):
    kinds = {"x": pixels, "y": LABELS}
    arrays = {name.format(kind=k, split=s): array[part] for k, array in kinds.items() for s, part in SPLITS.items()}
    np.savez("root/mnist.npz", **arrays)


def write_nested_idx():
    write_idx(Path("flat"))
    for path in Path("flat").iterdir():
        (folder := Path("root/archive", path.name)).mkdir(parents=True)
        path.rename(folder / path.name)


def write_pngs():
    for number, (pixels, label) in enumerate(zip(PIXELS[:, 0], LABELS, strict=True)):
        folder = Path("root/mnist_png", "training" if number < 50 else "testing", str(label))
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{number}.png")


MNIST_FORMS = {
    "csv": lambda: write_csv(header=False),
    "csv, label last": lambda: write_csv(header=False, last=True),
    "csv from a spreadsheet": lambda: write_csv(header=True, delimiter=";", encoding="utf-8-sig"),
    "csv, gzipped": lambda: write_csv(header=True, last=True, pack=gzip.compress, name="{}.csv.gz"),
    "npz": lambda: write_npz(PIXELS[:, 0]),
    "npz of flat floats": lambda: write_npz(FLAT / 255, "{split}_{kind}"),
    "nested idx": write_nested_idx,
    "png": write_pngs,
}


@pytest.mark.parametrize("form", MNIST_FORMS)
def test_mnist_forms(form):
    Path("root/fashion-mnist").mkdir(parents=True)
    Path("root/fashion-mnist/train.csv").write_text("not this one")
    MNIST_FORMS[form]()
    arguments = ["data.csv={sep:';'}"] * ("spreadsheet" in form)
    assert_holds(load("mnist", "root", *arguments), PIXELS[:, :1], LABELS, 50)


def test_a_test_file_without_labels_is_named():
    Path("root").mkdir()
    write_csv(header=True, name="{}.csv")
    np.savetxt("root/test.csv", FLAT, "%d", ",")
    with pytest.warns(UserWarning, match="test.csv has no labels"):
        assert len(load("mnist", "root").test) == 10


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("mnist", "mnist/train-00000-of-00001.parquet"),
        ("mnist", "archive.zip"),
        ("mnist", "mnist.npz"),
        ("mnist", "mnist_train.csv"),
        ("cifar10", "cifar-10-batches-mat/data_batch_1.mat"),
        ("cifar10", "cifar-100-python.tar.gz"),
    ],
)
def test_what_cannot_be_read_is_named(name, file):
    Path("root", file).parent.mkdir(parents=True)
    Path("root", file).write_bytes(b"x")
    with pytest.raises(UsageError, match=file):
        load(name, "root")


@pytest.mark.parametrize(
    ("name", "other", "brightness"), [("fashion_mnist", "mnist", 33), ("mnist", "fashion_mnist", 73)]
)
def test_one_data_set_does_not_pass_for_another(name, other, brightness):
    def write(mean):
        pixels = torch.randint(2 * mean + 1, (1200, 28, 28), dtype=torch.uint8).numpy()
        np.savez("images.npz", x_train=pixels, y_train=np.arange(1200) % 10)

    write(brightness)
    assert load(other, ".").classes == 10
    with pytest.raises(UsageError, match=f"Pass data={other}"):
        load(name, ".")
    write(49)
    with pytest.warns(UserWarning, match="do not look like"):
        load(name, ".")


@pytest.mark.parametrize("classes", [10, 100])
@pytest.mark.parametrize("archive", [False, True])
def test_cifars_binary_version(classes, archive):
    folder = Path("root/cifar", "cifar-10-batches-bin" if classes == 10 else "cifar-100-binary")
    folder.mkdir(parents=True)
    parts = {f"data_batch_{i + 1}": slice(10 * i, 10 * i + 10) for i in range(5)} | {"test_batch": slice(50, 60)}
    records = np.hstack([*[9 - LABELS[:, None]] * (classes == 100), LABELS[:, None], PIXELS.reshape(60, -1)])
    for name, part in (parts if classes == 10 else SPLITS).items():
        (folder / f"{name}.bin").write_bytes(records[part].tobytes())
    if archive:
        with tarfile.open(f"root/cifar-{classes}-binary.tar.gz", "w:gz") as file:
            file.add(folder, folder.name)
        shutil.rmtree(folder)
    assert_holds(load(f"cifar{classes}", "root"), PIXELS, LABELS, 50)
