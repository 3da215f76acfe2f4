"""The leaderboard and the list of problem runs, as cells, Markdown and CSV."""

import re
from collections.abc import Sequence

from signsvrg.bench.report.comparison import Comparison, Entry
from signsvrg.bench.report.records import RunRecord
from signsvrg.bench.report.spreadsheet import as_csv
from signsvrg.bench.report.targets import COSTS, costs_to_reach

Table = list[list[str]]  # the first row is the header

# A key of result.json, its heading, its format, and whether its spread is shown.
_FIGURES = (
    ("val_accuracy", "validation", ".2%", True),
    ("test_accuracy", "test", ".2%", True),
    ("train_loss", "train loss", ".3g", True),
    ("grad_norm_l1", "gradient ℓ1", ".3g", True),
    ("epochs", "epochs", ".4g", False),
    ("gradient_evaluations", "gradient evaluations", ".3g", False),
    ("bits_sent", "bits sent", ".3g", False),
    ("seconds", "seconds", ".1f", False),
)
_LINK = (
    ("link_bits_sent", "bits on the link", ".3g", False),
    ("link_wait_share", "waiting for it", ".0%", False),
    ("run_seconds", "whole run, s", ".1f", False),
)
_LOSSES = (("val_loss", "validation loss", ".4f", True), ("test_loss", "test loss", ".4f", True))
PROBLEMS = "Runs that need a look"
METHOD = (
    "Mean ± standard deviation over seeds. Each method has the learning rate with the best mean validation "
    "accuracy on the seeds that all its rates share, and the rows are ranked by it. For text, the loss takes its place."
)


def _cell(entry: Entry, key: str, style: str, with_spread: bool) -> str:
    mean, spread = entry.figure(key)
    if mean is None:
        return "–"
    return f"{mean:{style}} ± {spread:{style}}" if with_spread and spread is not None else f"{mean:{style}}"


def leaderboard(comparison: Comparison) -> Table:
    shown: tuple[tuple[str, str, str, bool], ...]
    shown = (*_LOSSES, *_FIGURES[2:]) if comparison.ranked_by_loss else _FIGURES
    if any(entry.figure("link_bits_sent")[0] for entry in comparison.entries):
        shown = (*shown, *_LINK)
    table = [["method", "lr", "seeds", *(heading for _, heading, *_ in shown), "notes"]]
    for entry in comparison.entries:
        figures = (_cell(entry, key, style, with_spread) for key, _, style, with_spread in shown)
        table.append(
            [entry.label, str(entry.lr), f"{len(entry.runs)} of {entry.seeds}", *figures, "; ".join(entry.notes)]
        )
    return table


def target_title(comparison: Comparison, target: float) -> str:
    goal = f"loss of {target:g}" if comparison.ranked_by_loss else f"accuracy of {100 * target:g}%"
    return f"The cost of a validation {goal}: {comparison.title}"


def cost_to_target(comparison: Comparison, target: float) -> Table:
    table = [["method", "seeds that reach it", *COSTS.values()]]
    for entry in comparison.entries:
        reached, costs = costs_to_reach(entry, comparison.judged_by, target)
        cells = (f"{costs[name]:,.{int('seconds' in name)}f}" if costs.get(name, -1) >= 0 else "–" for name in COSTS)
        table.append([entry.label, f"{reached} of {len(entry.runs)}", *cells])
    return table


def targets_csv(targets: Sequence[tuple[Comparison, float]]) -> str:
    rows: list[list[object]] = [["comparison", "metric", "target", "method", "reached", "seeds", *COSTS]]
    for comparison, target in targets:
        for entry in comparison.entries:
            reached, costs = costs_to_reach(entry, comparison.judged_by, target)
            names = [comparison.title, comparison.judged_by, target, entry.label]
            rows.append([*names, reached, len(entry.runs), *map(costs.get, COSTS)])
    return as_csv(rows)


def problems(records: Sequence[RunRecord]) -> Table:
    return [["run", "status", "detail"], *([run.name, run.status, run.detail] for run in records if run.detail)]


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def markdown(sections: Sequence[tuple[str, Table]]) -> str:
    lines = [METHOD]
    for title, (header, *rows) in sections:
        lines += ["", f"## {_escaped(title)}", ""]
        lines += ["| " + " | ".join(map(_escaped, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join(lines) + "\n"


def leaderboard_csv(comparisons: Sequence[Comparison]) -> str:
    keys = [key for key, *_ in (*_FIGURES, *_LOSSES, *_LINK)]
    header = ["comparison", "method", "lr", "finished_seeds", "seeds"]
    rows: list[list[object]] = [[*header, *(key + end for key in keys for end in ("", "_std")), "notes"]]
    for comparison in comparisons:
        for entry in comparison.entries:
            figures = (value for key in keys for value in entry.figure(key))
            rows.append(
                [
                    comparison.title,
                    entry.label,
                    entry.lr,
                    len(entry.runs),
                    entry.seeds,
                    *figures,
                    "; ".join(entry.notes),
                ]
            )
    return as_csv(rows)


def runs_csv(records: Sequence[RunRecord]) -> str:
    settings = ("data.name", "model.name", "optimizer_name", "exchange", "optimizer.lr", "seed")
    keys = [key for key, *_ in (*_FIGURES, *_LOSSES, *_LINK)]
    rows = [[r.name, r.status, *map(r.settings.get, settings), *map(r.result.get, keys), r.detail] for r in records]
    return as_csv([["run", "status", *settings, *keys, "detail"], *rows])
