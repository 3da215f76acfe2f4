"""Tables as people save them, the objectives on them, and the methods that find their minimum."""

import bz2
import gzip
import json
import lzma
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers.processes import on_ranks
from helpers.runs import configure, rows, train, weights
from sklearn import datasets, linear_model

from signsvrg.bench import UsageError
from signsvrg.bench.feed import EpochBatches, load_task

RANDOM = np.random.default_rng(0)
X = (RANDOM.normal(size=(200, 4)) * [1, 10, 0.1, 1]).round(3) * (RANDOM.random((200, 4)) < 0.7)
SCORE = X @ [1, 0.1, 5, -1] + RANDOM.normal(size=200)
Y = (SCORE > 0).astype(int)
WHOLE = ("data=table", "data.val_fraction=0", "data.test_fraction=0", "data.normalize=none")
EXACT = (*WHOLE, "model=linear", "trainer.precision=64-true", "data.batch_size=16", "measure_every_n_epochs=0")
CSV = ("data.root=t.csv", "data.label=y")


def frame(labels=Y):
    return pd.DataFrame(X, columns=["a", "größe", "c d", "e"]).assign(y=labels)


def load(*overrides):
    config = configure(*WHOLE, *overrides)
    return load_task(config.data, config.loss)


def held(task):
    return [each.numpy() for each in task.train.__getitems__(range(len(task.train)))]


def libsvm(name, labels=2 * Y - 1, pack=bytes, zero_based=False):
    datasets.dump_svmlight_file(X, labels, name, zero_based=zero_based)
    Path(name).write_bytes(pack(Path(name).read_bytes()))
    return [f"data.root={name}"]


def csv(table=None, *overrides, edit=bytes, **arguments):
    (frame() if table is None else table).to_csv("t.csv", **{"index": False} | arguments)
    Path("t.csv").write_bytes(edit(Path("t.csv").read_bytes()))
    return [*CSV, *overrides]


FORMS = {
    "libsvm": lambda: libsvm("t"),
    "labels 1 and 2, bzip2": lambda: libsvm("t.bz2", Y + 1, bz2.compress),
    "counted from zero, xz": lambda: libsvm("t.txt.xz", Y, lzma.compress, zero_based=True),
    "unpacked under its old name": lambda: libsvm("t.gz"),
    "held sparse": lambda: [*libsvm("t"), "data.memory_limit_gb=0"],
    "csv": csv,
    "words": lambda: csv(frame(np.array(["no ", " yes"])[Y])),
    "flags": lambda: csv(frame(Y == 1)),
    "label first": lambda: csv(frame().iloc[:, [4, 0, 1, 2, 3]]),
    "from Excel": lambda: csv(encoding="utf-8-sig", lineterminator="\r\n", edit=lambda text: text + b",,,,\r\n"),
    "trailing commas": lambda: csv(lineterminator=",\n"),
    "gzip": lambda: csv(edit=gzip.compress),
    "German": lambda: csv(
        None, "data.csv={sep:';',decimal:',',encoding:cp1252}", sep=";", decimal=",", encoding="cp1252"
    ),
    "index": lambda: csv(None, "data.csv={index_col:0}", index=True),
    "no header": lambda: csv(None, "data.csv={header:null}", "data.label='4'", header=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form):
    task = load(*FORMS[form]())
    np.testing.assert_equal(held(task), [X, Y])
    assert task.content == load(*libsvm("plain")).content


FAULTS = {
    "seems to have no header": lambda: csv(header=False),
    "index_col": lambda: csv(index=True),
    "pass the separator": lambda: csv(sep="\t"),
    "UTF-8": lambda: csv(encoding="utf-16"),
    "decimal commas": lambda: csv(decimal=","),
    r"\['n/a\?'\] in the column 'a'": lambda: csv(frame().assign(a=["n/a?", *X[1:, 0]])),
    "data row 3 of the column 'e'": lambda: csv(frame().assign(e=np.where(np.arange(200) == 2, np.nan, 1))),
    "Set data.label": lambda: csv()[:1],
    "too few": lambda: csv(frame()[:0]),
    "'Yes.' and 'yes' look alike": lambda: csv(frame(["Yes.", *np.array(["no", "yes"])[Y[1:]]])),
    "are no classes": lambda: csv(frame([f"id{number}" for number in range(200)])),
    "data.labels=classes or numbers": lambda: csv(frame(np.arange(200))),
    "counts": lambda: [*libsvm("t"), "loss=poisson"],
    "byte-order mark": lambda: libsvm("t", pack=lambda text: b"\xef\xbb\xbf" + text),
    "Cannot read t.bz2": lambda: libsvm("t.bz2", pack=lambda text: bz2.compress(text)[:-20]),
    "the limit is 262,144": lambda: libsvm("t", pack=lambda text: text + b"1 2000000000:1\n"),
    "NaN or infinite": lambda: libsvm("t", pack=lambda text: text + b"1 1:nan\n"),
    "also in data.root": lambda: [*libsvm("t"), "data.test_file=t"],
    "There is no file": lambda: ["data.root=nowhere"],
    "is for images": lambda: [*libsvm("t"), "data.augment=true"],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_table_that_would_be_misread_is_refused_with_its_cause(cause):
    with pytest.raises(UsageError, match=cause):
        load(*FAULTS[cause]())


def test_a_test_file_is_matched_by_its_column_names_and_has_no_say_in_the_scaling():
    frame()[150:].iloc[:, ::-1].to_csv("test.csv", index=False)
    task = load(*csv(frame()[:150]), "data.test_file=test.csv", "data.normalize=columns")
    expected = (X[150:] - X[:150].mean(axis=0)) / X[:150].std(axis=0)
    np.testing.assert_allclose(task.test.__getitems__(range(50))[0], expected)


def huber(outputs, targets):
    return torch.nn.functional.huber_loss(outputs, targets, delta=1e9)  # which is the squared loss


THREE, COUNTS = np.digitize(SCORE, [-1, 1]), RANDOM.poisson(np.exp(0.3 * SCORE))
LOGISTIC = {"C": 1 / (200 * 0.01), "solver": "newton-cholesky", "tol": 1e-13}
PROBLEMS = {
    "null": (Y, linear_model.LogisticRegression(**LOGISTIC)),
    "cross_entropy": (THREE, linear_model.LogisticRegression(**LOGISTIC)),
    "squared": (SCORE, linear_model.Ridge(200 * 0.01)),
    f"{__name__}.huber": (SCORE, linear_model.Ridge(200 * 0.01)),
    "poisson": (COUNTS, linear_model.PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-13)),
}


@pytest.mark.parametrize("optimizer", ["signsvrg_solver", "lbfgs"])
@pytest.mark.parametrize("loss", PROBLEMS)
def test_each_objectives_minimum_is_scikit_learns(loss, optimizer):
    labels, peer = PROBLEMS[loss]
    result = train("run", *EXACT, *csv(frame(labels)), f"loss={loss}", "l2=0.01", f"optimizer={optimizer}")
    found = weights("run")["network.1.weight"].numpy()
    np.testing.assert_allclose(found.ravel(), peer.fit(X, labels).coef_.ravel(), atol=1e-4)
    assert result["objective_value"] == pytest.approx(result["train_loss"] + 0.005 * (found**2).sum(), rel=1e-12)
    assert result["grad_norm_l2"] < 1e-6
    assert result.get("converged") == (optimizer == "signsvrg_solver" or None)


def test_lbfgs_takes_pytorchs_steps_and_pays_for_each_evaluation_once():
    result = train("run", *EXACT, *csv(), "l2=0.01", "l2_biases=true", "optimizer=lbfgs", "trainer.max_epochs=12")
    point, calls = torch.zeros(5, dtype=torch.float64, requires_grad=True), []

    def objective():
        point.grad, margins = None, (torch.tensor(X) @ point[:4] + point[4]) * torch.tensor(2 * Y - 1)
        calls.append(value := torch.nn.functional.softplus(-margins).mean() + 0.005 * point.square().sum())
        value.backward()
        return value

    torch.optim.LBFGS([point], max_iter=12, max_eval=99, history_size=50, line_search_fn="strong_wolfe").step(objective)
    torch.testing.assert_close(torch.cat([each.flatten() for each in weights("run").values()]), point.detach())
    assert result["passes"] == len(calls) > 12


@pytest.mark.parametrize("optimizer", ["signsvrg_solver", "lbfgs", "svrg", "adamw"])
def test_a_budget_in_passes_holds_for_every_kind_of_method(optimizer):
    with pytest.warns(UserWarning, match="not converged") if "solver" in optimizer else nullcontext():
        result = train("run", *EXACT, *csv(), "l2=0.01", f"optimizer={optimizer}", "max_passes=12")
    assert 11 <= result["passes"] == float(rows("run")[-1]["passes"]) <= 13.5


@pytest.mark.parametrize("ranks", [1, 2])
def test_fixed_batches_spare_the_extra_pass(ranks):
    settings = (*EXACT, *csv(), "optimizer=svrg", "trainer.max_epochs=4", f"trainer.devices={ranks}")
    fixed, fresh = (on_ranks(ranks, train, str(each), *settings, f"fixed_batches={each}")[0] for each in (True, False))
    assert (fixed["passes"], fresh["passes"]) == (8, 12)
    on_ranks(ranks, train, "again", *settings, "fixed_batches=true", "+variance_reduction.store_gradients=false")
    torch.testing.assert_close(weights("again"), weights("True"))
    assert json.loads(Path("again/result.json").read_text())["passes"] == 12


def test_fixed_batches_hold_the_same_samples_in_another_order():
    first, second = (
        [each.tolist() for each in EpochBatches(100, 8, 0, 1, 0, True).of_epoch(epoch)] for epoch in (0, 1)
    )
    assert first != second
    assert (sorted(first), first[-1]) == (sorted(second), second[-1])
    assert sorted(np.concatenate(first)) == list(range(100))


def test_the_embedded_table_is_learned():
    assert train("run", "data=table", "optimizer=adamw", "trainer.max_epochs=5")["test_accuracy"] > 0.93
