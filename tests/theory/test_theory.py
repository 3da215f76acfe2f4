import itertools
import math
from pathlib import Path

import pytest
import torch
from scipy.optimize import minimize

from signsvrg import theory
from signsvrg.bench import claims
from signsvrg.bench.claims import Finding, Laboratory, write_sections
from signsvrg.norms import conjugate

SMOOTH = ["least_squares", "logistic_digits", "robust_regression", "signsgd_counterexample"]


def test_formulas_on_numbers_worked_out_from_the_paper():
    shape = {"steps": 100, "dimension": 4}
    assert theory.signsgd_plus_lr(**shape, distance=6) == pytest.approx(0.3)
    assert theory.signsgd_plus_bound(**shape, distance=6, bound=5) == pytest.approx(6)
    smooth = shape | {"lipschitz": 8, "q": 2}
    assert theory.nonconvex_prescription(**smooth, period=3) == pytest.approx((0.025, 0.15))
    assert theory.nonconvex_theorem_bound(**smooth, lr=0.025, decrease=5) == pytest.approx(2.4)
    assert theory.nonconvex_corollary_bounds(variant=1, **smooth, period=3, gap=5) == pytest.approx((2.4, 4.8))
    assert theory.nonconvex_corollary_bounds(variant=2, **smooth, period=3, gap=5) == pytest.approx((9.6, 4.8))
    assert theory.convex_prescription(**shape, period=3, alpha=2) == pytest.approx((0.1, 0.3))
    assert theory.convex_theorem_bound(**shape, lr=0.1, distance=6) == pytest.approx(2)
    assert theory.convex_corollary_bound(**shape, lipschitz=8, period=3, alpha=2, distance=6) == pytest.approx(16)
    assert theory.bit_bound(**shape, period=3, workers=10) == 4 * 322 * 34
    with pytest.raises(ValueError, match="steps: 0"):
        theory.snapshot_bound(steps=0, period=3)


@pytest.mark.parametrize("name", [*SMOOTH, "absolute_regression"])
def test_no_search_beats_the_minimizer(name):
    problem = getattr(theory, name)()
    for start in (problem.minimizer, *torch.randn(2, problem.dimension)):
        found = minimize(lambda x: problem.gap(torch.from_numpy(x)).item(), start.double().numpy(), method="BFGS")
        assert found.fun > -1e-12


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("q", [1, 2, math.inf])
def test_constants_are_true_and_nearly_tight(name, q):
    problem, ratios = getattr(theory, name)(), []
    row = problem.features.norm(conjugate(q), dim=1).argmax()

    def gradient(x, i):
        return torch.func.grad(problem.loss)(x, torch.tensor([i]))

    a = problem.features[row]
    steepest = {1: (a.abs() == a.abs().max()).double(), 2: a, math.inf: a.sign()}[q]
    pairs = [(row, a * problem.targets[row] / a.square().sum(), 1e-4 * steepest)]
    pairs += [(i % len(problem), *torch.randn(2, problem.dimension).double()) for i in range(30)]
    for i, x, change in pairs:
        ratios.append(((gradient(x + change, i) - gradient(x, i)).norm(conjugate(q)) / change.norm(q)).item())
        assert gradient(x, i).abs().max() <= problem.gradient_bound()
    assert 0.9 < max(ratios) / problem.lipschitz(q) <= 1 + 1e-9


def test_verdicts_follow_the_interval():
    intervals = [(0.5, 0.9), (0.9, 1.1), (1.1, 1.5)]
    assert [Finding("", 1, 0, *interval).verdict for interval in intervals] == ["holds", "undecided", "fails"]
    assert [Finding("", 1, 0, *interval, True).verdict for interval in intervals] == ["fails", "undecided", "holds"]


def not_holding(*sections):
    return [f.claim for f in itertools.chain(*(section.findings for section in sections)) if f.verdict != "holds"]


def test_quick_subset():
    lab = Laboratory(seeds=2, horizons=(60,))
    checks = (claims.counterexample, claims.rates, claims.smooth_case, claims.communication)
    sections = [check(lab) for check in (*checks, claims.smoothness_constants, claims.no_violations)]
    assert not_holding(*sections) == []
    write_sections(sections, 2, Path())
    assert Path("claims.md").read_text().count("| holds |") == sum(len(section.findings) for section in sections)
    assert Path("nonconvex.png").exists()


def test_theorem_2_fails_as_printed_by_the_share_of_rejected_steps():
    printed, with_candidates = claims.rejections(Laboratory(seeds=2, horizons=())).findings[:2]
    assert (printed.verdict, with_candidates.verdict) == ("fails", "holds")
    assert printed.value / printed.bound == pytest.approx(2, rel=0.05)


def test_control_theorem_1_needs_the_noise():
    for without, failing in ((None, []), ("noise", ["Theorem 1, counterexample, T=400"])):
        section = claims.lipschitz_case(Laboratory(seeds=2, horizons=(400,), without=without))
        assert [claim for claim in not_holding(section) if "as printed" not in claim] == failing


@pytest.mark.long
def test_control_signsvrg_needs_the_correction():
    lab = Laboratory(seeds=2, horizons=(), without="correction")
    assert "signsvrg_var2: final gap / first gap" in not_holding(claims.counterexample(lab))
    assert not_holding(claims.no_violations(lab))
