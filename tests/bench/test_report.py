import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers.runs import configure
from omegaconf import OmegaConf
from PIL import Image

from signsvrg.bench import UsageError
from signsvrg.bench.report import figures
from signsvrg.bench.report.cli import main, ranking, write_report
from signsvrg.bench.report.comparison import Selection, compare, find_runs
from signsvrg.bench.report.plotted import Plotted
from signsvrg.bench.runs import RunFolder

HOSTILE = '=HYPERLINK("x")<img src=x onerror=alert(1)>|$^$'


@pytest.fixture
def write_run():
    base = OmegaConf.to_container(configure("optimizer=sgd"), resolve=True)

    def write(name, *, lr=0.1, seed=0, val=0.9, test=0.5, status="finished", fingerprint="f", more=(), **changes):
        folder = RunFolder(Path("sweep") / name)
        config = base | {"seed": seed, "optimizer": base["optimizer"] | {"lr": lr}} | changes
        origin = {"data_fingerprint": fingerprint, "content": fingerprint, "code": [], "former_defaults": {}}
        folder.write("run", {**origin, "ranks": 1, "config": config, "extended": False})
        folder.history.write_text(
            f"step,epoch,seconds,train_loss\n5,0.5,1,\n10,1,{2 + seed},{4 + 2 * seed}\n20,2,6,1\n"
        )
        if status == "finished":
            folder.write("result", {"max_epochs": 30, "val_accuracy": val, "test_accuracy": test, **dict(more)})
        elif status != "unfinished":
            folder.write("failure", {"status": status, "error": "it went wrong"})
        return folder

    return write


def entries(*selection, **named):
    return [each.entries for each in compare(find_runs(Path("sweep")), Selection(*selection, **named))]


def table(name):
    with Path("sweep", name).open(newline="") as file:
        return list(csv.DictReader(file))


def test_learning_rate_is_chosen_on_validation_and_seeds_are_pooled(write_run):
    for seed in (0, 1):
        write_run(f"low{seed}", lr=0.01, seed=seed, val=0.7, test=0.99)
        write_run(f"mid{seed}", lr=0.1, seed=seed, val=0.8 + seed / 10, test=0.4 + seed / 5)
        write_run(f"high{seed}", lr=1, seed=seed, val=1.0, status="diverged" if seed else "finished")
    write_run("mid_again", lr=0.1, seed=1, test=1.0)
    ((entry,),) = entries()
    assert (entry.lr, entry.notes) == (0.1, ["best of 3 lrs"])
    assert entry.figure("test_accuracy") == pytest.approx((0.5, 0.02**0.5))
    curve = entry.curve("train_loss")
    assert (curve.mean.tolist(), curve.axes["seconds"].tolist()) == ([5, 1], [2.5, 6])
    assert curve.spread.tolist() == pytest.approx([2**0.5, 0])


def test_learning_rates_are_compared_on_the_seeds_that_all_have(write_run):
    write_run("lucky", lr=0.01, val=0.85)
    write_run("tuned", val=0.9)
    write_run("repeated", seed=1, val=0.7)
    assert entries()[0][0].lr == 0.1


def test_the_grids_edge_is_flagged_and_test_data_never_chooses(write_run):
    write_run("a", lr=0.1, val=0.5)
    write_run("b", lr=1, val=0.6)
    assert "edge" in entries()[0][0].notes[0]
    write_run("a", lr=0.1, val=None)
    write_run("b", lr=1, val=None)
    assert [entry.notes for entry in entries()[0]] == [["no validation data"]] * 2


def test_only_seeds_are_pooled(write_run):
    write_run("base")
    write_run("other data", fingerprint="g")
    write_run("other model", model={"name": "cnn"})
    write_run("other schedule", schedule={"decay": "constant", "warmup_steps": 0})
    assert sorted(map(len, entries())) == [1, 1, 2]
    assert all(len(entry.runs) == 1 for group in entries() for entry in group)
    assert len({comparison.title for comparison in compare(find_runs(Path("sweep")))}) == 3


def test_every_run_is_listed_and_names_stay_text(write_run):
    write_run("good", optimizer_name=HOSTILE)
    for status in ("failed", "diverged", "unfinished"):
        write_run(status + HOSTILE, status=status, seed=1)
    write_run(HOSTILE, status="failed", fingerprint=None)
    (write_run("torn").path / "result.json").write_text("{")
    write_run("no history", seed=2).history.write_text("step,train_loss\nfive,1\n")
    write_report(Path("sweep"))

    runs = {row["run"]: row["status"] for row in table("runs.csv")}
    assert runs == {
        **{status + HOSTILE: status for status in ("failed", "diverged", "unfinished")},
        **{"good": "finished", "no history": "finished", "torn": "unreadable", f"'{HOSTILE}": "failed"},
    }
    assert f"'{HOSTILE}" in [row["method"] for row in table("leaderboard.csv")]
    page = Path("sweep/report.html").read_text()
    head, body = page.split("</script></head>")
    assert "<img" not in body
    assert not re.search(r"<(script|link)[^>]*(src|href)=", head[:2000] + body)
    assert all(word in body for word in ("diverged", "unfinished", "unreadable", "cannot read metrics.csv"))
    traces = json.JSONDecoder().raw_decode(body[body.index('[{"', body.index("Plotly.newPlot")) :])[0]
    assert "&lt;img" in traces[0]["name"]
    assert r"\<img src=x onerror=alert(1)\>\|" in Path("sweep/leaderboard.md").read_text()
    assert {path.suffix for path in Path("sweep/figures").iterdir()} == {".png", ".pdf", ".csv"}


def test_a_folder_without_runs_is_an_error():
    with pytest.raises(UsageError, match="no runs"):
        write_report(Path())


def write_curves(write_run):
    for name, lr, seed, accuracies in [
        ("a", 0.1, 0, (0.1, 0.971, 0.975)),
        ("b", 0.1, 1, (0.1, 0.96, 0.977)),
        ("c", 0.01, 0, (0.1, 0.5, 0.6)),
        ("d", 1.0, 0, (0.1, 0.9, 0.97)),
    ]:
        rows = [f"{10 * i},{i},{100 * i},{1000 * i},{i + seed},{value}" for i, value in enumerate(accuracies, start=1)]
        header = "step,epoch,gradient_evaluations,bits_sent,seconds,val_accuracy"
        write_run(name, lr=lr, seed=seed, val=accuracies[-1]).history.write_text("\n".join([header, *rows]))


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (0.97, ["0.97", "2", "25.0", "250.0", "2500.0", "3.0"]),
        (0.976, ["0.976", "1", "", "", "", ""]),
        (None, ["0.975", "2", "30.0", "300.0", "3000.0", "3.5"]),
    ],
)
def test_the_cost_of_a_target_is_that_of_all_seeds(write_run, target, expected):
    write_curves(write_run)
    write_report(Path("sweep"), target)
    (row,) = table("targets.csv")
    assert [
        row[key] for key in ("target", "reached", "step", "gradient_evaluations", "bits_sent", "seconds")
    ] == expected


def test_a_run_that_validates_only_at_its_end_reaches_the_target_there(write_run):
    write_run("a").write("result", {"max_epochs": 30, "steps": 20, "val_accuracy": 0.9, "test_accuracy": 0.5})
    write_report(Path("sweep"), 0.85)
    assert [(row["reached"], row["step"], row["seconds"]) for row in table("targets.csv")] == [("1", "20.0", "6.0")]


def test_figures_are_drawn_again_from_their_table_alone(write_run, monkeypatch):
    write_curves(write_run)
    write_report(Path("sweep"))
    (source,) = Path("sweep/figures").glob("*.csv")
    plotted = Plotted.from_csv(Path(shutil.copy(source, "again.csv")))
    (by_rate,) = plotted.by_rate
    assert (by_rate.axes["lr"].tolist(), by_rate.mean.tolist()) == ([0.01, 0.1, 1.0], [0.6, 0.975, 0.97])
    low, high = figures.accuracy_limits(plotted.curves("val_accuracy"))
    assert low < figures.logit([0.1]) < figures.logit([0.976]) < high  # the whole curve
    monkeypatch.setattr(sys, "argv", ["signsvrg-report", "again.csv"])
    main()
    for end in (".png", "-lr.png"):
        drawn, first = (np.asarray(Image.open(path), int) for path in (f"again{end}", f"{source.with_suffix('')}{end}"))
        assert abs(drawn - first).mean() < 0.01


def test_the_outer_settings_are_chosen_with_the_rate(write_run):
    for name, lr, momentum, val in [
        ("a", 0.1, 0.0, 0.7),
        ("b", 0.1, 0.6, 0.9),
        ("c", 0.2, 0.6, 0.8),
        ("d", 0.4, 0.0, 0.1),
    ]:
        write_run(name, lr=lr, val=val, sync_every=8, outer_momentum=momentum)
    write_run("e", sync_every=8, correct_drift=True, val=0.5)
    plain, corrected = entries()[0]
    assert (plain.label, plain.grid, plain.outer["outer_momentum"]) == ("sgd, 8 local steps", [0.1, 0.2], 0.6)
    assert corrected.label == "sgd, 8 local steps, corrected"


@pytest.mark.parametrize(
    ("losses", "lr", "note"),
    [
        ((0.2, 0.3), 0.1, "best of 3 lrs, tied with 1 at the grid's edge"),
        ((0.3, 0.2), 1, "best of 3 lrs, at the grid's edge"),
    ],
)
def test_a_tie_goes_to_the_lower_loss_and_never_hides_the_edge(write_run, losses, lr, note):
    write_run("low", lr=0.01, val=0.5, more={"val_loss": 0.1})
    write_run("mid", lr=0.1, val=0.1 + 0.2 + 0.6, more={"val_loss": losses[0]})
    write_run("high", lr=1, val=0.9, more={"val_loss": losses[1]})
    assert [(entry.lr, entry.notes) for entry in entries()[0]] == [(lr, [note])]


def test_any_swept_setting_is_chosen_by_any_figure_but_the_test_datas(write_run):
    for steps, val, loss in (0, 0.5, 0.2), (10, 0.9, 0.3), (20, 0.7, 0.1):
        schedule = {"decay": "cosine", "warmup_steps": steps}
        write_run(f"run{steps}", val=val, schedule=schedule, more={"train_loss": loss})
    assert len(entries()[0]) == 3
    ((by_accuracy,),), ((by_loss,),) = (entries(["schedule.warmup_steps"], by) for by in (None, "train_loss"))
    assert "schedule.warmup_steps 10" in by_accuracy.notes
    assert "schedule.warmup_steps 20, at the grid's edge" in by_loss.notes
    assert [entry.figure("train_loss")[0] for entry in entries(criterion="train_loss")[0]] == [0.1, 0.2, 0.3]
    for wrong, message in [
        ({"criterion": "test_accuracy"}, "val_loss"),
        ({"tuned": ["warmup"]}, "differ between runs: schedule.warmup_steps"),
        ({"tuned": ["seed"]}, "Cannot tune seed"),
        ({"names": {"adam": "Adam"}}, "No method is called adam"),
    ]:
        with pytest.raises(UsageError, match=message):
            entries(**wrong)


def test_no_two_methods_look_alike(write_run):
    for number in range(40):
        own = {"optimizer_name": f"mine{number}"} if number % 4 else {"schedule": {"decay": "", "warmup_steps": number}}
        write_run(str(number), **own)
    assert len({entry.style for entry in entries()[0]}) == 40


def test_empty_columns_and_an_earlier_reports_figures_go_and_a_users_files_stay(write_run):
    old = write_run("old", model={"name": "cnn"}, more={"bits_sent": 0, "seconds": 3.0})
    write_report(Path("sweep"))
    assert "| method | lr | seeds | validation | test | seconds | notes |" in Path("sweep/leaderboard.md").read_text()
    own = {
        Path(shutil.copy("sweep/figures/1-digits-cnn.csv", f"sweep/figures/1-digits-cnn-mine.{kind}"))
        for kind in ("csv", "pdf")
    }
    shutil.rmtree(old.path)
    write_run("new")
    write_report(Path("sweep"))
    assert set(Path("sweep/figures").glob("*cnn*")) == own


def test_panels_have_a_columns_width_and_mark_the_snapshots(write_run, monkeypatch):
    rows = [
        "step,epoch,snapshots,variance_ratio,val_accuracy",
        "1,0.1,1,0,",
        "6,0.6,1,2.5,",
        "8,0.8,2,,",
        "11,1,2,0.5,0.9",
    ]
    write_run("a").history.write_text("\n".join(rows))
    panels = ["--panel", "variance_ratio:step", "--panel", "val_accuracy:epoch"]
    monkeypatch.setattr(
        sys, "argv", ["signsvrg-report", "sweep", *panels, "--inches", "3", "--name", "sgd=SGD (m=0.9)"]
    )
    main()
    plotted = Plotted.from_csv(Path("sweep/figures/1-digits-mlp.csv"))
    (ratio,), (marks,) = plotted.curves("variance_ratio"), plotted.curves("snapshot_taken")
    assert (ratio.method, ratio.axes["step"].tolist(), ratio.mean.tolist()) == (
        "SGD (m=0.9)",
        [0, 5, 10],
        [0, 2.5, 0.5],
    )
    assert marks.axes["step"].tolist() == [0, 7]
    assert [Image.open(path).width for path in Path("sweep/figures").glob("*-by-*.png")] == [900, 900]
    assert "a snapshot of SGD" in Path("sweep/report.html").read_text()
    with pytest.raises(UsageError, match="val_accuracy:epoch"):
        write_report(Path("sweep"), panels=[("val_accuracy", "bits_sent")])


def write_table(write_run):
    for seed in 0, 1:
        costs = {"gradient_evaluations": 1_234_567, "train_loss": 0.01234 + seed / 1000, "seconds": 61.23}
        write_run(f"a{seed}", lr=3e-5, seed=seed, val=0.97123 + seed / 1000, test=0.9 + seed / 50, more=costs)
    write_run("b", optimizer_name="[α_1] & 5% {\\}~^<|>#$", val=0.5)
    write_report(Path("sweep"), selection=Selection(names={"sgd": "SGD"}))
    return Path("sweep/leaderboard.tex").read_text()


def test_the_latex_table_has_the_digits_that_the_seeds_support(write_run):
    text = write_table(write_run)
    assert r"validation (\%) & test (\%) & train loss & gradients ($10^{6}$) & seconds \\" in text
    assert (
        r"SGD & $3 \cdot 10^{-5}$ & 2 & $97.17 \pm 0.07$ & $91.0 \pm 1.4$ & $0.0128 \pm 0.0007$ & $1.23$ & $61.2$ \\"
        in text
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_table_compiles_whatever_a_method_is_called(write_run):
    paper = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        + f"\n{write_table(write_run)}"
        + r"\end{document}"
    )
    Path("paper.tex").write_text(paper)
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"], check=True)
    assert Path("paper.pdf").stat().st_size > 1000


def write_finite_sum(write_run):
    """The least is 0.5. The solver's second seed stops a round sooner than its first."""
    ways = {
        ("solver", 0, 0): (1e-2, 1e-5, 1e-9, 0),
        ("solver", 0, 1): (1e-2, 1e-9, 2**-40),
        ("lbfgs", 0, 0): (1e-1, 1e-3, 1e-6, 1e-7, 0),
        ("sgd", 0.1, 0): (1e-1, 1e-2, 1e-3),
        ("sgd", 1.0, 0): (1e-1, 1e-2, 1e-4),
    }
    for (name, lr, seed), gaps in ways.items():
        final = {"objective_value": 0.5 + gaps[-1], "grad_norm_l2": 1e-3, "passes": 2 * len(gaps), "converged": not lr}
        given = {"optimizer_name": name, "objective": "objective_value", "sets_own_step": not lr}
        lines = [f"{i},{i},{2 * i},{i / 10},{0.5 + gap!r},1e-3,{10.0**-i}" for i, gap in enumerate(gaps, start=1)]
        header = "step,epoch,passes,seconds,objective_value,grad_norm_l2,'=my $error"
        run = write_run(f"{name}{lr}{seed}", lr=lr, seed=seed, val=1 - lr, more=final, **given)
        run.history.write_text("\n".join([header, *lines]))


def test_a_finite_sum_is_ranked_by_its_objective_and_then_by_the_passes_to_get_close(write_run):
    write_finite_sum(write_run)
    (comparison,) = compare(find_runs(Path("sweep")))
    assert [(entry.label, entry.lr) for entry in comparison.entries] == [("solver", 0), ("lbfgs", 0), ("sgd", 1)]
    assert comparison.source_of_least == "The objective's least value, 0.5, is the lowest that any run has logged."
    solver, lbfgs, _ = comparison.plotted.curves("objective_gap")
    assert solver.axes["passes"].tolist() == [2, 4, 6, 7]
    assert solver.mean == pytest.approx([1e-2, 5e-6, 5e-10, 2**-41], rel=1e-3)
    assert lbfgs.mean[-1] == 2**-41  # and not zero, which a logarithmic axis would leave out
    assert "above the least" in ranking(Path("sweep"))


def test_a_given_least_is_named_and_one_that_a_run_has_passed_is_refused(write_run):
    write_finite_sum(write_run)
    write_report(Path("sweep"), 0.25, Selection(least=0.4), [("=my $error", "passes")])
    assert "0.4, was given" in Path("sweep/report.html").read_text()
    assert r"sgd & $1$ & 1 & $1.0 \cdot 10^{-1}$ & $1.0 \cdot 10^{-3}$" in Path("sweep/leaderboard.tex").read_text()
    assert {row["method"]: row["passes"] for row in table("targets.csv")} == {
        "solver": "2.0",
        "lbfgs": "2.0",
        "sgd": "2.0",
    }
    assert len(list(Path("sweep/figures").glob("*my--error-by-passes.p*"))) == 2
    assert len(Plotted.from_csv(Path("sweep/figures/1-digits-mlp.csv")).curves("=my $error")) == 3
    with pytest.raises(UsageError, match="below --least"):
        write_report(Path("sweep"), selection=Selection(least=0.6))
