"""The parts of the CIFAR recipes, each against its definition, and the fast recipe as a whole on the digits."""

import math
import shutil
import signal
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.processes import Job, on_ranks
from helpers.runs import OPTIMIZERS, QUICK, command, configure, rows, train, weights
from torch.nn import functional

from signsvrg import in_extra_pass
from signsvrg.bench import UsageError, models
from signsvrg.bench.augmentation import Augmentation
from signsvrg.bench.checkpoints import Preempted
from signsvrg.bench.feed import load_task
from signsvrg.bench.learner import Learner

FAST = ("experiment=cifar10_fast", "data=digits", "model.network.widths=[8,16]", "data.batch_size=64", "data.shift=1")
PLAIN = ("optimizer=sgd", "schedule.decay=constant", "trainer.precision=64-true")


def stored(folder, network, split):
    task = load_task(configure().data)
    network.double().eval().load_state_dict({k.removeprefix("network."): v for k, v in weights(folder).items()})
    pixels, labels = getattr(task, split).__getitems__(range(len(getattr(task, split))))
    return network, (pixels - task.mean) / task.std, labels


@pytest.mark.parametrize(
    ("overrides", "shift", "fill", "mirrors"),
    [
        (["data.augment=true"], 4, "constant", True),
        (["data.shift=2", "data.shift_fill=reflect"], 2, "reflect", False),
        (["data.augment=true", "data.shift=0"], 0, "constant", True),
    ],
)
def test_augmentation_is_every_shift_and_flip_and_nothing_else(overrides, shift, fill, mirrors):
    image = torch.randint(1, 256, (3, 32, 32), dtype=torch.uint8)
    padded, corners = np.pad(image, [(0, 0), (shift, shift), (shift, shift)], fill), range(2 * shift + 1)
    crops = [padded[:, top : top + 32, left : left + 32] for top in corners for left in corners]
    expected = {view.tobytes() for crop in crops for view in [crop, crop[..., ::-1]][: 1 + mirrors]}
    augment = Augmentation.of(configure(*overrides).data, side=32)
    assert {view.numpy().tobytes() for view in augment(image.expand(3000, -1, -1, -1), None)} == expected


def mirrored_by_epoch(*overrides):
    """For each training image that this rank has seen, whether it was mirrored in each epoch."""
    task, seen, step = load_task(configure().data), defaultdict(list), Learner.training_step
    pixels = task.train.__getitems__(range(len(task.train)))[0]
    known = {image.numpy().tobytes(): index for index, image in enumerate(pixels)}

    def watch(self, batch, batch_idx):
        for image in () if in_extra_pass() else (batch[0] * task.std + task.mean).round().byte():
            mirrored = image.numpy().tobytes() not in known
            seen[known[(image.flip(2) if mirrored else image).numpy().tobytes()]].append(mirrored)
        return step(self, batch, batch_idx)

    Learner.training_step = watch
    train(f"run{len(overrides)}", "data.flip=alternating", "trainer.max_epochs=3", *overrides)
    return dict(seen)


def test_an_alternating_flip_turns_every_image_each_epoch_on_any_number_of_ranks():
    (alone,) = on_ranks(1, mirrored_by_epoch)
    assert len(alone) == 1294
    assert set(map(tuple, alone.values())) == {(True, False, True), (False, True, False)}
    assert np.mean([turns[0] for turns in alone.values()]) == pytest.approx(0.5, abs=0.05)
    first, second = on_ranks(2, mirrored_by_epoch, "trainer.devices=2")
    assert first | second == alone


def test_training_follows_the_smoothed_loss_and_reports_the_plain_one():
    smoothed = (*PLAIN, "data.label_smoothing=0.2", "optimizer.momentum=0", "data.batch_size=2000")
    result = train("one", *smoothed, "trainer.max_epochs=1")
    train("two", *smoothed, "trainer.max_epochs=2")
    network, inputs, labels = stored("one", models.mlp((1, 8, 8), 10, [128]), "train")
    functional.cross_entropy(network(inputs), labels, label_smoothing=0.2).backward()
    torch.testing.assert_close(list(weights("two").values()), [p.detach() - 0.1 * p.grad for p in network.parameters()])
    assert result["grad_norm_l1"] == pytest.approx(sum(p.grad.abs().sum().item() for p in network.parameters()))
    assert result["train_loss"] == pytest.approx(functional.cross_entropy(network(inputs), labels).item())


def test_linear_decay_and_the_rate_of_vectors():
    settings = "schedule.decay=linear", "vector_lr_scale=4", "trainer.max_epochs=1", "trainer.log_every_n_steps=1"
    train("run", "optimizer=sgd", *settings)
    assert [float(row["lr"]) for row in rows("run")] == pytest.approx([0.1 * (1 - step / 11) for step in range(11)])
    (state,) = torch.load("run/checkpoints/last.ckpt", weights_only=True)["optimizer_states"]
    rates = {name: group["initial_lr"] for group in state["param_groups"] for name in group["param_names"]}
    assert rates == {name: 0.4 if name.endswith("bias") else 0.1 for name in weights("run")}


def test_the_first_layer_whitens_patches_and_the_network_has_the_papers_size():
    images = functional.avg_pool2d(torch.randn(200, 3, 34, 34), 3, stride=1) * 10
    network = models.airbench((3, 32, 32), 10, [64, 256, 256])
    network.initialize_from(images)
    outputs = network.whitening(images).detach().transpose(0, 1).flatten(1)
    expected = torch.kron(torch.tensor([[1.0, -1], [-1, 1]]), torch.eye(12))
    torch.testing.assert_close(outputs @ outputs.T / outputs.shape[1], expected, atol=2e-3, rtol=0)
    assert round(sum(parameter.numel() for parameter in network.parameters()) / 1e6, 2) == 1.97


def test_resnet20_starts_at_hes_standard_deviation():
    for name, weight in models.resnet20((3, 32, 32), 10).named_parameters():
        if weight.dim() > 1:
            assert weight.std().item() == pytest.approx(math.sqrt(2 / weight[0].numel()), rel=0.15), name


def test_augmentation_at_test_time_is_reported_apart_and_can_be_asked_for_afterwards():
    settings = (*FAST, "optimizer=adamw", "trainer.max_epochs=3", "trainer.precision=64-true")
    plain, logged = train("run", *settings), rows("run")
    result = train("run", *settings, "data.test_time_augmentation=true")
    network, inputs, labels = stored("run", models.airbench((1, 8, 8), 10, [8, 16]), "test")
    padded = torch.from_numpy(np.pad(inputs, [(0, 0), (0, 0), (1, 1), (1, 1)], "reflect"))
    views = inputs, inputs, padded[..., :8, :8], padded[..., 2:, 2:]
    outputs = sum(network(view) + network(view.flip(3)) for view in views)
    assert result.pop("test_accuracy_tta") == (outputs.argmax(dim=1) == labels).double().mean().item()
    assert (result, rows("run")) == (plain, logged)


@pytest.mark.parametrize("name", sorted({*OPTIMIZERS} - {"lbfgs", "signsvrg_solver"}))  # which take no weight decay
def test_every_optimizer_learns_on_the_fast_recipe(name):
    # SignGD takes one step an epoch, and SGD's rate has to fall with the batch size.
    own = {"signgd": ["trainer.max_epochs=40"], "sgd": ["optimizer.lr=0.4"]}.get(name, [])
    assert (
        train("run", *FAST, f"optimizer={name}", "data.flip=none", "data.shift=0", "trainer.max_epochs=4", *own)[
            "test_accuracy"
        ]
        > 0.6
    )


def test_the_gpu_trainers_mixed_precision_works_with_snapshots():
    settings = "trainer=fast_gpu", "optimizer=signsvrg_adaptive", "data.flip=none", "data.shift=0", "data.epochs=3"
    assert on_ranks(1, train, "run", *FAST, *settings)[0]["test_accuracy"] > 0.6  # it sets cuDNN's flag for good


def stopped_at(step, *arguments):
    hook = Learner.on_train_batch_end

    def stop(self, *_):
        if self.global_step == step:
            signal.raise_signal(signal.SIGTERM)

    Learner.on_train_batch_end = stop
    with pytest.raises(Preempted):
        train(*arguments)
    Learner.on_train_batch_end = hook
    return train(*arguments)


@pytest.mark.parametrize("name", ["signsvrg_var2", "signsvrg_eigen", "muon"])
def test_the_fast_recipe_resumes_exactly_in_mid_epoch(name):
    settings = (*FAST, f"optimizer={name}", "trainer.max_epochs=3")
    train("calm", *settings)
    Job(1, stopped_at, 26, "stopped", *settings).results()
    torch.testing.assert_close(weights("stopped"), weights("calm"), rtol=0, atol=0)
    assert rows("stopped") == rows("calm")


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
def test_a_compiled_network_takes_the_same_variance_reduced_steps(capfd):
    settings = ("optimizer=svrg", "trainer.precision=64-true", "data.batch_size=647", "trainer.max_epochs=4")
    settings += ("model=cnn", "model.network.widths=[2]", "data.val_fraction=0.1", "measure_every_n_epochs=0")

    def compiled_graphs():
        train("compiled", *settings, "compile=true")
        return torch._dynamo.utils.counters["stats"]["unique_graphs"]

    train("eager", *settings)
    assert compiled_graphs() > 0
    torch.testing.assert_close(weights("compiled"), weights("eager"), rtol=0, atol=1e-10)


def test_a_run_without_decay_by_choice_is_not_taken_for_the_recipes():
    for choice in ["optimizer.weight_decay=0.0"], []:
        on_ranks(
            1,
            command,
            *QUICK,
            "experiment=cifar10",
            "data=digits",
            "model=mlp",
            "optimizer=muon",
            "data.epochs=1",
            *choice,
        )
    assert len(list(Path("runs").iterdir())) == 2


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.shift=8", "out of sight"),
        ("data.shift=-1", "data.shift"),
        ("data.flip=vertical", "'random', 'alternating' or 'none'"),
        ("data.shift_fill=white", "'black' or 'reflect'"),
        ("data.label_smoothing=1", "data.label_smoothing"),
        ("vector_lr_scale=0", "vector_lr_scale"),
        ("model=airbench model.network.widths=[]", "widths"),
        ("data=text model=gpt data.flip=random", "is for images"),
        ("optimizer=adamw compile=true shard=true", "not supported with shard"),
    ],
)
def test_bad_settings_are_refused_by_their_key(override, message):
    with pytest.raises(UsageError, match=message):
        train("run", *override.split())
    assert not Path("run").exists()
