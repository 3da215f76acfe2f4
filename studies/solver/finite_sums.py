"""The study of finite sums, through train.py. ROOT has libsvm/NAME.bz2, MNIST and FashionMNIST.

tune: tunes every baseline, and repeats the winners on three seeds. The runs go to sweeps/.
table: prints how far above the least each method ends, and what it takes to get close, and draws the figure.
seconds: times scikit-learn's solvers, and `minimize`, on the LIBSVM problems. Run it alone.
"""

import argparse
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from compare_solvers import exact, first, solver
from problems import libsvm
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from signsvrg.bench.report.comparison import CLOSE, GAP, Selection, compare, costs_to_reach, find_runs

METHODS = "signsvrg_solver,lbfgs,adamw,svrg,signsvrg_var2,signsvrg_var1,signsgd"
# As in PROMISE (arXiv:2309.02014): rows of unit length, no intercept, and a ridge of 0.01 / n.
TABLES = {"a9a": 32_561, "w8a": 49_749, "mushrooms": 8_124}
LOGISTIC = ["data=table", "data.normalize=rows", "model.network.bias=false"]
IMAGES = ["trainer.precision=32-true", "measure_every_n_epochs=0"]
# The first penalty is scikit-learn's default for pixels from 0 to 1, converted to our standardized ones.
PROBLEMS = {
    **{name: [*LOGISTIC, f"l2={0.01 / samples}"] for name, samples in TABLES.items()},
    "fashion_mnist": ["data=fashion_mnist", "l2=0.0001351341263", *IMAGES],
    "mnist": ["data=mnist", "model=mlp", "l2=1e-4", "max_passes=30", *IMAGES],
}
LEAST = {"fashion_mnist": 0.34989280455049}  # by Newton's method, in compare_solvers.py


def tune(name: str, root: Path) -> None:
    place = f"data.root={root / 'libsvm' / f'{name}.bz2' if name in TABLES else root}"
    study = [sys.executable, Path(__file__).parents[1] / "study.py", "study_finite_sum", "--momentum", place]
    subprocess.run([*study, *PROBLEMS[name], f"--only={METHODS}"], check=True)
    if name not in TABLES:  # whose one row of weights has nothing to rotate
        rotate = ["+optimizer.rotate=all"] * (name == "fashion_mnist")
        subprocess.run([*study, *PROBLEMS[name], "--only=eigensign", *rotate], check=True)


def table(name: str, root: Path) -> None:
    tuned = ["optimizer.momentum", "optimizer.betas", "optimizer.period"]
    (comparison,) = compare(find_runs(Path("sweeps", name)), Selection(tuned, least=LEAST.get(name)))
    print(f"{comparison.title}. {comparison.source_of_least}")
    for entry in comparison.entries:
        gaps, (_, costs) = [run.result[GAP] for run in entry.runs], costs_to_reach(entry, GAP, CLOSE)
        close = f"; within {CLOSE:g} after {costs['passes']:.0f} passes and {costs['seconds']:.1f} s" if costs else ""
        ends = ", ".join(f"{key} {entry.figure(key)[0] or 0:.4g}" for key in ("passes", "seconds", "test_accuracy"))
        print(f"  {entry.label}: {min(gaps):.1e} to {max(gaps):.1e}, mean {statistics.fmean(gaps):.1e}; {ends}{close}")
        print(f"    lr {entry.lr}; {'; '.join(entry.notes)}")
    if name in TABLES:
        plot = plt.subplot(1, len(TABLES), list(TABLES).index(name) + 1, title=name, xlabel="passes over the data")
        for line in comparison.plotted.curves(GAP):
            width = 2.5 if line.method == "signsvrg_solver" else 1.2
            plot.semilogy(line.axes["passes"], line.mean, color=line.colour, label=line.method, linewidth=width)
        plot.grid(alpha=0.2)


def seconds(name: str, root: Path) -> None:
    """To within 1e-8 of the least. scikit-learn's figure is its shortest fit, of iterations that grow by a quarter."""
    problem = libsvm(name, root)
    x, y = (column.double().numpy() for column in problem.columns)

    def fit(method: str, iterations: int) -> tuple[float, float]:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fitted = LogisticRegression(C=100, fit_intercept=False, solver=method, tol=0, max_iter=iterations).fit(
                rows, y
            )
        spent, model = time.perf_counter() - start, torch.nn.Linear(x.shape[1], 1, bias=False).double()
        model.load_state_dict({"weight": torch.tensor(fitted.coef_)})
        return spent, exact(problem, model)

    rows = sparse.csr_array(x)  # which is how scikit-learn reads these files, and its faster form
    least = fit("newton-cholesky", 25)[1]
    ours = [first((torch.manual_seed(seed), solver(problem, 60)[0])[1], least + CLOSE).seconds for seed in range(3)]
    print(f"{name}: least {least!r}; minimize {statistics.median(ours):.2f} s")
    for method in "newton-cholesky", "saga":
        iterations = 4
        while (found := fit(method, iterations))[1] > least + CLOSE and found[0] < 20:
            iterations += iterations // 4
        print(f"  {method}: {found[0]:.2f} s, {iterations} iterations, {found[1] - least:.0e} above the least")


if __name__ == "__main__":
    studies = {each.__name__: each for each in (tune, table, seconds)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("root", type=Path)
    parser.add_argument("study", choices=studies)
    parser.add_argument("problems", nargs="+", choices=PROBLEMS)
    given, figure = parser.parse_args(), plt.figure(figsize=(10, 3.6), layout="constrained")
    for problem_name in given.problems:
        studies[given.study](problem_name, given.root)
    if figure.axes:
        figure.axes[0].set_ylabel("Objective above its least")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
        figure.savefig("finite-sums.png", dpi=130)
