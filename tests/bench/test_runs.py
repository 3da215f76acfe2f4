"""Whole benchmark runs on the embedded digits."""

import inspect
import json
from pathlib import Path

import pytest
import torch
from helpers.digits import BATCHES, PARAMETERS, TRAIN, network_and_data
from helpers.processes import on_ranks
from helpers.runs import OPTIMIZERS, configure, rows, train, weights
from helpers.wandb_files import read_offline_run
from lightning.pytorch import Trainer

from signsvrg.bench import UsageError


def assert_result_is_true(folder):
    result = json.loads(Path(folder, "result.json").read_text())
    network, inputs, labels = network_and_data(folder)
    loss = torch.nn.functional.cross_entropy(network(inputs), labels)
    loss.backward()
    assert result["train_loss"] == pytest.approx(loss.item(), rel=1e-4)
    assert result["grad_norm_l1"] == pytest.approx(
        sum(p.grad.abs().sum().item() for p in network.parameters()), rel=1e-3
    )
    network, inputs, labels = network_and_data(folder, "test")
    assert result["test_accuracy"] == (network(inputs).argmax(dim=1) == labels).double().mean().item()
    return result


def test_default_run_reaches_95_percent_and_reports_the_truth():
    train("run")
    result = assert_result_is_true("run")
    assert result["test_accuracy"] >= 0.95
    assert result["gradient_evaluations"] == TRAIN * (2 * 30 + result["snapshots"])
    fixed = {"format_version": 1, "steps": 30 * BATCHES, "parameters": PARAMETERS, "bits_sent": 0, "backend": "numba"}
    assert fixed.items() <= result.items()


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_learns(name):
    epochs = 20 if name == "signgd" else 10
    assert (
        train("run", f"optimizer={name}", f"trainer.max_epochs={epochs}", "measure_every_n_epochs=0")["test_accuracy"]
        > 0.8
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_signgd_steps_along_the_exact_full_gradient(ranks):
    common = ("optimizer=signgd", "schedule.decay=constant", f"trainer.devices={ranks}", "trainer.precision=64-true")
    on_ranks(ranks, train, "one", *common, "trainer.max_epochs=1")
    on_ranks(ranks, train, "two", *common, "trainer.max_epochs=2")
    network, inputs, labels = network_and_data("one")
    torch.nn.functional.cross_entropy(network(inputs), labels).backward()
    expected = [p.detach() - configure("optimizer=signgd").optimizer.lr * p.grad.sign() for p in network.parameters()]
    torch.testing.assert_close(list(weights("two").values()), expected)


@pytest.mark.parametrize(("exchange", "least", "most"), [("allreduce", 32 * 4 / 3, 50), ("vote", 4 / 3, 8)])
def test_three_ranks(exchange, least, most):
    on_ranks(
        3, train, "run", "trainer.devices=3", f"exchange={exchange}", "data.partition=dirichlet", "trainer.max_epochs=4"
    )
    result = assert_result_is_true("run")
    assert result["gradient_evaluations"] == TRAIN * (2 * 4 + result["snapshots"])
    assert least < result["bits_sent"] / PARAMETERS / result["steps"] < most


@pytest.mark.parametrize(
    "overrides",
    [
        ("model=cnn", "data.augment=true", "trainer.precision=bf16-mixed", "trainer.max_steps=3"),
        ("trainer.fast_dev_run=true",),
        (
            "trainer.accumulate_grad_batches=2",
            "trainer.gradient_clip_val=1",
            "trainer.val_check_interval=4",
            "trainer.max_epochs=2",
        ),
        (
            "optimizer=adamw",
            "variance_reduction.enabled=true",
            "variance_reduction.coefficient=0.5",
            "trainer.max_epochs=2",
        ),
        ("optimizer.q=inf", "data.val_fraction=0", "trainer.limit_train_batches=3", "trainer.max_epochs=2"),
    ],
)
def test_other_settings_run(overrides):
    result = train("run", *overrides)
    assert result["snapshots"] > 0
    assert int(rows("run")[-1]["step"]) == result["steps"] > 0


def test_a_validation_within_an_epoch_is_logged_at_its_own_step():
    train("run", "optimizer=sgd", "trainer.val_check_interval=4", "trainer.max_epochs=2")
    assert [int(row["step"]) for row in rows("run") if row["val_accuracy"]] == [4, 8, 15, 19]


def test_every_trainer_argument_has_a_key():
    hub_only = {"self", "model_registry", "enable_autolog_hparams"}
    assert set(configure().trainer) == set(inspect.signature(Trainer.__init__).parameters) - hub_only


@pytest.mark.parametrize(
    ("overrides", "cure"),
    [
        (["optimizer.lr=-1"], "lr: -1"),
        (["optimizer.radius=0.001"], "Raise radius"),
        (["data=mnist"], "data.download=true"),
        (["exchange=median"], "allreduce, onebit, twobit, fp16, powersgd, topk, mean, vote"),
        (["exchange=mean", "optimizer=adamw", "trainer.devices=2"], "exchange='allreduce'"),
        (["data.partition=sorted"], "by_label"),
        (["data.batch_size=1", "trainer.devices=2"], "Raise data.batch_size"),
        (["trainer.strategy=fsdp"], "svrg_ddp"),
        (["trainer.precision=bf16-true"], "bf16-mixed"),
    ],
)
def test_bad_settings_fail_before_anything_is_written(overrides, cure):
    with pytest.raises(UsageError, match=cure):
        train("run", *overrides)
    assert not Path("run").exists()


def test_divergence_is_recorded():
    with pytest.raises(FloatingPointError, match="network"):
        train("run", "optimizer=sgd", "optimizer.lr=1e30")
    assert json.loads(Path("run/failure.json").read_text())["status"] == "diverged"
    assert not Path("run/result.json").exists()


def test_wandb_gets_the_rows_of_the_csv_and_a_resumed_run_keeps_its_id():
    for epochs in (2, 3):
        train("run", "logger=wandb", "logger.wandb.mode=offline", f"trainer.max_epochs={epochs}")
    first, second = map(read_offline_run, sorted(Path("run/wandb").glob("offline-run-*")))
    assert first.id == second.id == json.loads(Path("run/run.json").read_text())["id"]
    assert (first.group, first.config["optimizer_name"]) == ("digits-mlp", "signsvrg_var2")
    for logged, row in zip(first.rows + second.rows, rows("run"), strict=True):
        assert {name: float(value) for name, value in row.items() if value}.items() <= logged.items()
    assert set(rows("run")[0]) <= set(first.rows[-1])


def test_a_log_file_gets_the_data_and_a_line_an_epoch(capsys):
    train("run", "optimizer=sgd", "trainer.max_epochs=3", "trainer.enable_progress_bar=null")
    first, second, third, *lines = capsys.readouterr().out.split("\n")
    assert first == "digits: Images of 1 x 8 x 8 in 10 classes: 0 to 9"
    assert second == "1,294 samples to train on, 144 to validate and 359 to test"
    assert third.startswith("Training on 1 × cpu")
    assert [line.partition(":")[0] for line in lines[:3]] == [f"Epoch {n}, step {11 * n}" for n in (1, 2, 3)]
    assert f"val accuracy {float(rows('run')[-1]['val_accuracy']):.2%}" in lines[2]
    assert lines[3].startswith("Test accuracy")


@pytest.mark.parametrize(
    ("overrides", "fused"),
    [(["optimizer=adamw"], True), (["optimizer=sgd"], True), (["optimizer=adamw", "optimizer.fused=no"], False)],
)
def test_baselines_are_fused_unless_told_otherwise(overrides, fused):
    train("run", *overrides, "trainer.max_steps=1")
    (state,) = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"]
    assert state["param_groups"][0]["fused"] is fused


def test_the_cifar_recipe_decays_in_steps_and_spares_norms_and_biases():
    small = ("data=digits", "model=cnn", "optimizer=sgd", "trainer.max_epochs=4", "trainer.log_every_n_steps=1")
    train("run", "experiment=cifar10", *small)
    assert [float(row["lr"]) for row in rows("run")] == pytest.approx([0.1] * 22 + [0.01] * 11 + [0.001] * 11)
    (state,) = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"]
    decays = {name: group["weight_decay"] for group in state["param_groups"] for name in group["param_names"]}
    assert decays == {name: 1e-4 * (weights("run")[name].dim() > 1) for name in decays}
    assert set(decays.values()) == {0, 1e-4}


@pytest.mark.parametrize(("experiment", "shrinkage"), [("cifar10", 1e-4), ("cifar100", 5e-4)])
@pytest.mark.parametrize("name", sorted({*OPTIMIZERS, "sgd optimizer_name=renamed"} - {"lbfgs", "signsvrg_solver"}))
def test_a_recipes_optimizers_shrink_the_weights_alike(experiment, shrinkage, name):
    optimizer = configure(f"experiment={experiment}", *f"optimizer={name}".split()).optimizer
    gain = 1 / (1 - optimizer.momentum) if name.startswith("sgd") else 1
    assert gain * optimizer.lr * optimizer.weight_decay == pytest.approx(shrinkage, rel=0.03)


def test_the_training_sets_gradient_is_summed_in_full_precision():
    """1,294 batches of one sample, at weights that have not moved."""
    still = "optimizer=sgd", "optimizer.lr=0", "trainer.max_steps=1", "data.batch_size=1"
    half, single = (train(kind, *still, f"trainer.precision={kind}") for kind in ("bf16-true", "32-true"))
    assert half["grad_norm_l1"] == pytest.approx(single["grad_norm_l1"], rel=0.01)
