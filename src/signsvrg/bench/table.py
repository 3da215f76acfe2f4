"""`data=table`: from a LIBSVM or CSV file to rows of floats, with labels that are classes or numbers."""

import hashlib
import io
import lzma
import re
import unicodedata
import zlib
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor, nn
from typing_extensions import override

from signsvrg.bench import UsageError
from signsvrg.bench.losses import Supervised, criterion_for
from signsvrg.bench.task import Batch, Samples, construct_classifier, unpacked

MOST_COLUMNS, MOST_CLASSES = 2**18, 100  # the second only where the labels are numbers, and nothing says what they are
_UNREADABLE = (OSError, ValueError, EOFError, OverflowError, LookupError, TypeError, zlib.error, lzma.LZMAError)

Rows = Any  # an array, or a sparse one in CSR form
Part = tuple[Rows, np.ndarray]  # one file's rows and labels


@dataclass
class Table(Supervised):
    columns: int
    summary: str

    @property
    @override
    def values_a_sample(self) -> int:
        return self.columns

    @override
    def describe(self) -> str:
        return f"{self.summary}\n{super().describe()}"

    @override
    def build_network(self, constructor: Any) -> nn.Module:
        return construct_classifier(constructor, (self.columns,), self.criterion.outputs)

    @override
    def prepare(self, batch: Batch, dtype: torch.dtype) -> Batch:
        return batch[0].to(dtype), batch[1]


def load_table(config: DictConfig, loss: Any) -> Table:
    for key in "augment", "shift", "flip", "test_time_augmentation":
        if config.get(key) not in (None, 0, "none"):
            raise UsageError(f"data.{key} is for images, and this is a table. Leave it unset.")
    parts = _read(config)
    rows, given = _joined([rows for rows, _ in parts]), np.concatenate([labels for _, labels in parts])
    in_first = len(parts[0][1])
    labels, names = _labels(given, in_first, config.labels, loss)
    criterion = criterion_for(
        loss or {0: "squared", 2: "logistic"}.get(len(names), "cross_entropy"), len(names) or None
    )

    is_sparse = not isinstance(rows, np.ndarray)
    normalization = config.normalize or ("none" if is_sparse else "columns")
    if is_sparse and 8 * rows.shape[0] * rows.shape[1] <= config.memory_limit_gb * 2**30:
        rows = rows.toarray()
    digests = _digests(rows)
    if len(parts) > 1 and set(digests[in_first:]) <= set(digests[:in_first]):
        raise UsageError("Every row of data.test_file is also in data.root. Give it other data, or leave it out.")

    def read(positions: Tensor) -> Tensor:
        chosen = rows[positions.numpy()]
        return torch.from_numpy(chosen if isinstance(chosen, np.ndarray) else chosen.toarray())

    positions = torch.arange(len(labels))
    everything = Samples(read, labels, positions, identify=lambda at: [digests[each] for each in at.tolist()])
    train, test = everything.subset(positions[:in_first]), everything.subset(positions[in_first:])
    if len(parts) == 1:
        train, test = train.split(config.test_fraction)
    train, val = train.split(config.val_fraction)
    rows = _normalized(rows, normalization, train.positions.numpy())  # which `read` sees

    shown = f"{len(names)} classes: {', '.join(names[:20])}" if names else "numbers"
    how = {"none": "as they are", "columns": "standardized", "rows": "in rows of unit length"}[normalization]
    summary = f"{rows.shape[1]:,} features, {how}. The labels are {shown}"
    fingerprint = hashlib.sha256(b"".join([*digests, labels.numpy().tobytes()])).hexdigest()[:16]
    return Table(train, val, test, fingerprint, criterion, rows.shape[1], summary)


# Reading. The libraries are imported late, since other tasks start sooner without them.


def _read(config: DictConfig) -> list[Part]:
    from sklearn.datasets import load_breast_cancer

    if config.root is None:
        if key := next((key for key in ("test_file", "label", "csv") if config[key] is not None), None):
            raise UsageError(f"data.{key} is set, but no table is named. Set data.root to its file.")
        embedded = load_breast_cancer()
        return [(embedded.data, embedded.target_names[embedded.target])]
    paths = [Path(str(name)).expanduser() for name in (config.root, config.test_file) if name is not None]
    if missing := [path for path in paths if not path.is_file()]:
        raise UsageError(f"There is no file {missing[0].resolve()}. Name a LIBSVM or CSV file.")
    is_csv = config.label is not None or {".csv", ".tsv"} & {each.lower() for each in paths[0].suffixes}
    parts = _read_csv(paths, config.label, dict(config.csv or {})) if is_csv else _read_libsvm(paths)
    for path, (rows, labels) in zip(paths, parts, strict=True):
        if len(labels) < 2 or not rows.shape[1]:
            raise UsageError(f"{path} has {len(labels)} rows of {rows.shape[1]} features, too few. Check the file.")
        if rows.shape[1] > MOST_COLUMNS:
            raise UsageError(f"{path} has {rows.shape[1]:,} features, and the limit is {MOST_COLUMNS:,}. Use fewer.")
    return parts


def _read_libsvm(paths: list[Path]) -> list[Part]:
    from sklearn.datasets import load_svmlight_files

    named = " or ".join(map(str, paths))
    try:
        found = load_svmlight_files([io.BytesIO(unpacked(path)) for path in paths])
    except UsageError:
        raise
    except _UNREADABLE as error:
        raise UsageError(
            f"Cannot read {named} in LIBSVM's format ({str(error)[:120]}). That is ASCII text without a byte-order "
            "mark, with lines such as '+1 3:0.5 7:1' that end in a line feed. For a CSV file, set data.label."
        ) from error
    if not all(np.isfinite(each if isinstance(each, np.ndarray) else each.data).all() for each in found):
        raise UsageError(f"{named} has values that are NaN or infinite. Mend or drop those rows.")
    return list(zip(found[::2], found[1::2], strict=True))


def _read_csv(paths: list[Path], label: str | None, arguments: dict[str, Any]) -> list[Part]:
    tables = [_checked_csv(path, label, arguments) for path in paths]
    features = tables[0].columns.drop(label)
    if odd := set(tables[0].columns) ^ set(tables[-1].columns):
        raise UsageError(f"Only one of {paths[0]} and {paths[-1]} has the column {min(odd)!r}. Give both the same.")
    return [(table[features].to_numpy(np.float64), table[label].to_numpy()) for table in tables]


def _checked_csv(path: Path, label: str | None, arguments: dict[str, Any]) -> Any:
    import pandas as pd

    def refuse(problem: str) -> UsageError:
        return UsageError(f"{path} {problem}")

    usual = {"float_precision": "round_trip", "skipinitialspace": True, "low_memory": False}
    try:
        table = pd.read_csv(io.BytesIO(unpacked(path)), **usual | arguments)
    except UsageError:
        raise
    except _UNREADABLE as error:
        raise refuse(
            f"is not a table with commas in UTF-8 ({str(error).strip()[:160]}). Save it as one, or pass pandas' "
            'arguments, as in data.csv={sep:";",decimal:",",encoding:cp1252,skiprows:1}.'
        ) from error
    table = table.dropna(how="all").rename(columns=lambda name: str(name).strip())
    unnamed = [name for name in table.columns if name.startswith("Unnamed: ")]
    table = table.drop(columns=[name for name in unnamed if table[name].isna().all()])  # after a trailing comma
    names = list(table.columns)
    if "header" not in arguments and sum(bool(re.fullmatch(r"[-+\d.eE]*\d", name)) for name in names) > len(names) / 2:
        raise refuse("seems to have no header. Pass data.csv={header:null}, and number data.label from 0.")
    if label not in names:
        raise refuse(
            f"has the columns {str(names)[:300]}. Set data.label to the one with the labels. If they have not been "
            'split, pass the separator, as in data.csv={sep:";"}. If the header is further down, pass skiprows too.'
        )
    if (kept := [name for name in unnamed if name in names]) or table.columns.has_duplicates:
        raise refuse(
            f"has a column without a name of its own{f' ({kept[0]})' if kept else ''}. If it only numbers the rows, "
            "pass data.csv={index_col:0}. Otherwise name it."
        )
    if len(table) and (text := list(table.drop(columns=label).select_dtypes(exclude=["number", "bool"]))):
        values = table[text[0]]
        raise refuse(
            f"has {values[pd.to_numeric(values, errors='coerce').isna()].head(1).tolist()} in the column {text[0]!r}, "
            "which has to hold numbers. Mend or encode it, or leave it out with data.csv.usecols. For decimal commas, "
            'pass data.csv={sep:";",decimal:","}.'
        )
    if len(holes := np.argwhere(table.isna().to_numpy() | table.isin([np.inf, -np.inf]).to_numpy())):
        row, column = holes[0]
        raise refuse(f"has no finite value in data row {row + 1} of the column {names[column]!r}. Fill or drop it.")
    return table


def _joined(parts: list[Rows]) -> Rows:
    from scipy import sparse

    return np.ascontiguousarray(np.concatenate(parts)) if isinstance(parts[0], np.ndarray) else sparse.vstack(parts)


# From what was read to what is trained on.


def _labels(given: np.ndarray, in_first: int, kind: str | None, loss: Any) -> tuple[Tensor, list[str]]:
    """With the names of the classes, in sorted order. Numbers have none."""
    is_numeric = given.dtype.kind in "biuf"
    given = given.astype(np.float64) if is_numeric else np.char.strip(given.astype(str))
    values, classes = np.unique(given, return_inverse=True)
    if kind is None and is_numeric and loss not in ("cross_entropy", "logistic"):
        kind = "numbers" if loss in ("squared", "poisson") or (values % 1).any() else None
        if kind is None and len(values) > min(MOST_CLASSES, len(given) / 2):
            raise UsageError(f"The labels are {len(values):,} whole numbers. Set data.labels=classes or numbers.")
    if kind == "numbers":
        if not is_numeric or (loss == "poisson" and values[0] < 0):
            raise UsageError(f"The labels have to be numbers, and for loss=poisson counts. One is {values[0]}.")
        return torch.from_numpy(given), []
    names = [f"{value:.15g}" if is_numeric else str(value) for value in values]
    if not 1 < len(names) <= max(len(given) / 2, 2):
        raise UsageError(
            f"{len(given):,} rows have {len(names):,} different labels, such as {names[:3]}, which are no classes. "
            "Check data.label, or for a regression set loss=squared."
        )
    spellings: dict[str, str] = {}
    for name in names if kind is None else ():
        if (other := spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            raise UsageError(
                f"The labels {other!a} and {name!a} look alike. Spell them one way, or set data.labels=classes."
            )
    if unseen := set(classes[in_first:]) - set(classes[:in_first]):
        raise UsageError(f"data.test_file has the label {names[min(unseen)]}, and data.root does not. Use one coding.")
    return torch.from_numpy(classes), names


def _digests(rows: Rows) -> list[bytes]:
    """Of each row's columns and values that are not zero, so that it does not matter how the rows are held."""
    from scipy import sparse

    (held := sparse.csr_array(rows)).eliminate_zeros()
    columns, values = held.indices.astype(np.int64), held.data
    parts = (columns[start:stop].tobytes() + values[start:stop].tobytes() for start, stop in pairwise(held.indptr))
    return [hashlib.sha1(part, usedforsecurity=False).digest() for part in parts]


def _normalized(rows: Rows, normalization: str, training: np.ndarray) -> Rows:
    from sklearn.preprocessing import StandardScaler, normalize

    if normalization != "columns":
        return normalize(rows) if normalization == "rows" else rows
    if not isinstance(rows, np.ndarray):
        raise UsageError("Standardized, this table would not be sparse. Raise data.memory_limit_gb, or use rows.")
    return StandardScaler().fit(rows[training]).transform(rows)
