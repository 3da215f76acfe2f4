"""A configuration means what it says."""

import warnings

import pytest
from helpers.runs import configure
from omegaconf import OmegaConf

from signsvrg.bench import UsageError
from signsvrg.bench.schema import settle

FLAGS = ["data.augment", "data.download", "full_batch", "correct_drift", "variance_reduction.enabled"]
FLAGS += ["optimizer.nesterov", "+optimizer.maximize", "trainer.deterministic", "+variance_reduction.share_frozen"]


def settled(*overrides):
    config = configure("optimizer=sgd", *overrides)
    with warnings.catch_warnings(action="error", category=UserWarning):
        settle(config)
    return config


@pytest.mark.parametrize(("word", "meant"), [("no", False), ("Off", False), ("'false'", False), ("yes", True)])
def test_words_for_true_and_false(word, meant):
    config = settled(*(f"{flag}={word}" for flag in FLAGS))
    assert [OmegaConf.select(config, flag.lstrip("+")) for flag in FLAGS] == [meant] * len(FLAGS)


def test_numbers_and_names():
    config = settled("sweep=20261223", "seed='3'", "optimizer.momentum='0.5'", "trainer.deterministic=warn")
    assert (config.sweep, config.seed, config.optimizer.momentum) == ("20261223", 3, 0.5)
    assert config.trainer.deterministic == "warn"


def unannotated(params, lr, radius=0.5, label="7"):
    pass


@pytest.mark.parametrize(
    ("overrides", "key", "meant"),
    [
        (["optimizer.lr='1e-3'"], "optimizer.lr", 0.001),
        (["optimizer=adamw", "optimizer.betas=['0.8','0.9']"], "optimizer.betas", [0.8, 0.9]),
        (["optimizer=signsvrg_var2", "optimizer.lipschitz='10'"], "optimizer.lipschitz", 10),
        (["variance_reduction.coefficient='0.5'"], "variance_reduction.coefficient", 0.5),
        (["variance_reduction.reference_batches='8'"], "variance_reduction.reference_batches", 8),
        (["model.network.hidden=['16']"], "model.network.hidden", [16]),
        ([f"optimizer._target_={__name__}.unannotated", "+optimizer.radius='2e-2'"], "optimizer.radius", 0.02),
        ([f"optimizer._target_={__name__}.unannotated", "+optimizer.label='8'"], "optimizer.label", "8"),
    ],
)
def test_a_number_that_is_written_as_text_is_read(overrides, key, meant):
    assert OmegaConf.select(settled(*overrides), key) == meant


@pytest.mark.parametrize(
    "override",
    [
        *("data.augment=maybe", "data.augment=2", "data.augment=null", "data.batch_size=1.5", "seed=true"),
        *("data.root=", "run_dir=", "optimizer.lr=", "data.batch_size=null", "schedule.milestones=0.5"),
        *(
            "optimizer.nesterov=nope",
            "optimizer.lr=fast",
            "trainer.max_steps=many",
            "trainer.benchmark=fast",
            "outer_lr=[1]",
        ),
    ],
)
def test_a_value_that_cannot_be_meant_is_refused_by_its_key(override):
    with pytest.raises(UsageError, match=override.partition("=")[0]):
        settled(override)


@pytest.mark.parametrize(
    ("key", "nearest"),
    [
        ("lr", "optimizer.lr"),
        ("epochs", "data.epochs"),
        ("variance_reduction.enable", "variance_reduction.enabled"),
        ("data.batchsize", "data.batch_size"),
        ("schedule.warmup", "schedule.warmup_steps"),
    ],
)
def test_a_key_that_nothing_reads_is_named(key, nearest):
    with pytest.raises(UsageError, match=rf"the key {key}\. Did you mean {nearest}\?"):
        settled(f"+{key}=8")


def test_a_users_own_variable_is_read():
    assert settled("+width=32", "model.network.hidden=['${width}']").model.network.hidden == [32]
