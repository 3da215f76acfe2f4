"""The three exchanges on real processes, against a simulation and against the formula for their traffic."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch
import torch.distributed as dist
from helpers import sign_exchange_oracle
from helpers.processes import on_ranks, once
from hypothesis import given
from hypothesis import strategies as st

from signsvrg.exchange.signs import count_votes, majority

WITHOUT_SNAPSHOTS = [("signsgd", "vote"), ("signum", "mean"), ("signum", "vote"), ("plus", "mean"), ("ef", "mean")]
RUNS = [*itertools.product(("signsvrg", "adaptive"), ("allreduce", "mean", "vote")), *WITHOUT_SNAPSHOTS]
AUTOMATIC = [("automatic", exchange) for exchange in ("allreduce", "mean", "vote")]
RESUMED = [("adaptive", "mean"), ("automatic", "vote"), ("signum", "mean"), ("ef", "mean")]
STEPS = sign_exchange_oracle.EPOCHS * sign_exchange_oracle.BATCHES // sign_exchange_oracle.WINDOW


def all_runs(ranks):
    collectives = []
    for name in ("all_gather", "all_to_all_single"):  # passed on, and only written down
        real = getattr(dist, name)

        def spy(output, tensor, *args, real=real, name=name, **kwargs):
            if tensor.dtype == torch.uint8:
                collectives.append(8 * tensor.nbytes * (ranks - 1) // (1 if name == "all_gather" else ranks))
            return real(output, tensor, *args, **kwargs)

        setattr(dist, name, spy)
    results = {}
    for run in RUNS + AUTOMATIC:
        collectives.clear()
        trainer = sign_exchange_oracle.train(*run, ranks)
        results[run] = {
            "weights": sign_exchange_oracle.weights(trainer),
            "bits": trainer.strategy.bits_sent,
            "seen": list(collectives),
        }
    for run in RESUMED:
        sign_exchange_oracle.train(*run, ranks, epochs=2).save_checkpoint(f"{run[0]}.ckpt")
        trainer = sign_exchange_oracle.train(*run, ranks, resume=f"{run[0]}.ckpt")
        results[run]["resumed"] = sign_exchange_oracle.weights(trainer), trainer.strategy.bits_sent
    return results


@once
def outcomes(ranks):
    return on_ranks(ranks, all_runs, ranks)


on_several = pytest.mark.parametrize("ranks", [2, 3, 4, 5])


@on_several
@pytest.mark.parametrize("run", RUNS + AUTOMATIC, ids="-".join)
def test_ranks_hold_the_same_bits(ranks, run):
    assert len({outcome[run]["weights"].tobytes() for outcome in outcomes(ranks)}) == 1


@on_several
@pytest.mark.parametrize("run", RUNS, ids="-".join)
def test_equals_a_simulation_in_one_process(ranks, run):
    expected, snapshots = sign_exchange_oracle.simulate(*run, ranks)
    tolerance = 1e-8 if run[0] == "ef" else 1e-12  # its scales travel as float32
    np.testing.assert_allclose(outcomes(ranks)[0][run]["weights"], expected, rtol=0, atol=tolerance)
    np.testing.assert_array_equal(outcomes(ranks)[0][run]["weights"][-5:], sign_exchange_oracle.START[-5:])
    if run[0] == "signsvrg":
        assert any(step % (sign_exchange_oracle.BATCHES // sign_exchange_oracle.WINDOW) for step in snapshots)


@on_several
@pytest.mark.parametrize("run", RESUMED, ids="-".join)
def test_each_ranks_own_state_resumes(ranks, run):
    for outcome in outcomes(ranks):
        np.testing.assert_array_equal(outcome[run]["resumed"][0], outcome[run]["weights"])
        assert outcome[run]["resumed"][1] == outcome[run]["bits"]


def formula(exchange, ranks, coordinates, tensors):
    """Bits a step, as docs/distributed.md gives them."""
    header = 64 * math.ceil((128 + tensors) / 64)
    if ranks <= (4 if exchange == "mean" else 2):
        return (ranks - 1) * (header + 64 * math.ceil(coordinates / 64))
    digits = ranks.bit_length() if exchange == "mean" else 1
    return (ranks - 1) * (header + (1 + digits) * 64 * math.ceil(coordinates / 64 / ranks))


@on_several
@pytest.mark.parametrize("run", WITHOUT_SNAPSHOTS, ids="-".join)
def test_bits_are_those_handed_to_the_collectives(ranks, run):
    outcome = outcomes(ranks)[0][run]
    assert outcome["bits"] == sum(outcome["seen"])
    assert len(outcome["seen"]) == STEPS * (1 if ranks <= (4 if run[1] == "mean" else 2) else 2)
    if run[0] != "ef":
        assert outcome["bits"] == STEPS * formula(run[1], ranks, sign_exchange_oracle.WIDTH, 3)


@pytest.mark.parametrize("exchange", ["allreduce", "mean"])
def test_snapshots_are_counted(exchange):
    snapshots = len(sign_exchange_oracle.simulate("signsvrg", exchange, 2)[1])
    step = formula("mean", 2, sign_exchange_oracle.WIDTH, 3) if exchange == "mean" else 64 * 312 + 32 * 3
    snapshot = 64 * (307 + 3 + 2)  # μ without `idle`, a flag for each tensor, and two totals
    assert outcomes(2)[0]["signsvrg", exchange]["bits"] == STEPS * step + snapshots * snapshot


def save_half_way():
    for name in ("automatic", "ef"):
        sign_exchange_oracle.train(name, "mean", 3, epochs=2).save_checkpoint(f"{name}.ckpt")


def resume_on_two():
    found = {}
    for name in ("automatic", "ef"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            (optimizer,) = sign_exchange_oracle.train(name, "mean", 2, epochs=2, resume=f"{name}.ckpt").optimizers
        found[name] = [str(w.message) for w in caught if "carry over" in str(w.message)], optimizer.state_dict()
    return found, sign_exchange_oracle.weights(
        sign_exchange_oracle.train("automatic", "mean", 2, resume="automatic.ckpt")
    )


def test_resume_on_another_number_of_ranks():
    on_ranks(3, save_half_way)
    (found, weights), (_, other_weights) = on_ranks(2, resume_on_two)
    np.testing.assert_array_equal(weights, other_weights)
    stored = {name: torch.load(f"{name}.ckpt", weights_only=True)["optimizer_states"][0]["signsvrg"] for name in found}
    assert found["automatic"][0] == []
    assert found["automatic"][1]["signsvrg"] == stored["automatic"]
    assert "each of 3 ranks" in found["ef"][0][0]
    mean = sum(rank[0]["error"] for rank in stored["ef"]["ranks"]) / 3
    torch.testing.assert_close(found["ef"][1]["state"][0]["error"], mean)


@given(st.integers(1, 70) | st.just(1024))
def test_counting_on_packed_bits(ranks):
    rows = torch.randint(256, (ranks + 1, 16), dtype=torch.uint8)
    bits = np.unpackbits(rows.numpy(), axis=1).astype(int)
    counts = bits[1:].sum(axis=0)
    digits = np.unpackbits(count_votes(rows[1:]).numpy(), axis=1).astype(int)
    np.testing.assert_array_equal(2 ** np.arange(len(digits)) @ digits, counts)
    expected = np.where(2 * counts == ranks, bits[0], 2 * counts > ranks)
    np.testing.assert_array_equal(np.unpackbits(majority(rows[1:], rows[0]).numpy()), expected)
