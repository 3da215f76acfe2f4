"""The leaderboard and the list of problem runs: as cells, Markdown, CSV and LaTeX."""

import math
import re
import unicodedata
from collections.abc import Sequence

from signsvrg.bench.report.comparison import COSTS, Comparison, Entry, RunRecord, costs_to_reach
from signsvrg.bench.report.plotted import as_csv

# The leaderboard and the list of problem runs, as cells, Markdown and CSV.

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
_TTA = ("test_accuracy_tta", "test, augmented", ".2%", True)
_EMPTY = "–"

Column = tuple[str, str, str, bool]


def method(criterion: str | None) -> str:
    figure = criterion or "validation accuracy (for text, loss)"
    return (
        f"Mean ± standard deviation over seeds. Each method has the settings with the best mean {figure} on the seeds "
        "that all its settings share, and the rows are ranked by it. The lower validation loss decides a tie."
    )


def columns(comparison: Comparison) -> list[Column]:
    """Those in which some method has a figure other than zero."""

    def has(key: str) -> bool:
        return any(entry.figure(key)[0] for entry in comparison.entries)

    first = _LOSSES if comparison.ranked_by_loss else (*_FIGURES[:2], _TTA)
    return [column for column in (*first, *_FIGURES[2:], *(_LINK if has("link_bits_sent") else ())) if has(column[0])]


def _cell(entry: Entry, key: str, style: str, with_spread: bool) -> str:
    mean, spread = entry.figure(key)
    if mean is None:
        return _EMPTY
    return f"{mean:{style}} ± {spread:{style}}" if with_spread and spread is not None else f"{mean:{style}}"


def leaderboard(comparison: Comparison) -> Table:
    shown = columns(comparison)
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
    found = [costs_to_reach(entry, comparison.judged_by, target) for entry in comparison.entries]
    shown = [name for name in COSTS if any(costs.get(name, 0) > 0 for _, costs in found)]
    table = [["method", "seeds that reach it", *(COSTS[name] for name in shown)]]
    for entry, (reached, costs) in zip(comparison.entries, found, strict=True):
        cells = (f"{costs[name]:,.{int('seconds' in name)}f}" if costs.get(name, -1) >= 0 else _EMPTY for name in shown)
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


def markdown(introduction: str, sections: Sequence[tuple[str, Table]]) -> str:
    lines = [_escaped(introduction)]
    for title, (header, *rows) in sections:
        lines += ["", f"## {_escaped(title)}", ""]
        lines += ["| " + " | ".join(map(_escaped, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join(lines) + "\n"


def leaderboard_csv(comparisons: Sequence[Comparison]) -> str:
    keys = [key for key, *_ in (*_FIGURES, *_LOSSES, *_LINK, _TTA)]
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
    keys = [key for key, *_ in (*_FIGURES, *_LOSSES, *_LINK, _TTA)]
    rows = [[r.name, r.status, *map(r.settings.get, settings), *map(r.result.get, keys), r.detail] for r in records]
    return as_csv([["run", "status", *settings, *keys, "detail"], *rows])


# The leaderboard as a table for a paper. It needs the package booktabs, and nothing else.

Figure = tuple[float | None, float | None]  # mean and standard deviation

_LEFT_OUT = ("grad_norm_l1", "epochs", "link_wait_share", "run_seconds")  # so that it fits a page's width
_HEADINGS = {"gradient_evaluations": "gradients", "train_loss": "train loss", "link_bits_sent": "link bits"}
_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_SPECIAL |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"} | {c: f"\\{c}" for c in "#$%&_{}"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau"
_SPECIAL |= {chr(ord("α") + at): f"$\\{name}$" for at, name in enumerate(_GREEK.split()) if name != "o"}
_SPECIAL |= {"Δ": r"$\Delta$", "Σ": r"$\Sigma$", "−": "$-$", "≤": r"$\le$", "≥": r"$\ge$", "→": r"$\to$", "²": "$^2$"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def _tex_escaped(text: str) -> str:
    return "".join(map(_tex_character, " ".join(unicodedata.normalize("NFC", text).split())))


def _tex_character(character: str) -> str:
    """pdfLaTeX stops at a character that its default font lacks, so that is shown by its code point."""
    base, *accents = list(unicodedata.normalize("NFD", character))
    if character in _SPECIAL or character.isascii() or character in "ßæÆøØœŒłŁ±×÷°–—‘’“”":
        return _SPECIAL.get(character, character)
    if base.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
    return f"U+{ord(character):04X}"


def _decimals(figures: Sequence[Figure], least: int, most: int) -> int:
    """Up to the first digit that the seeds leave in doubt, in the most certain of these rows."""
    spreads = [spread for _, spread in figures if spread]
    means = [abs(mean) for mean, _ in figures if mean]
    wanted = -math.floor(math.log10(min(spreads))) if spreads else 2 - math.floor(math.log10(min(means, default=1)))
    return min(max(wanted, least), most)


def _column(key: str, heading: str, figures: Sequence[Figure], with_spread: bool) -> list[str]:
    """Its heading with the unit, and its cells. Losses differ too much in size to share their decimals."""
    heading, largest = _HEADINGS.get(key, heading), max(abs(mean or 0) for mean, _ in figures)
    factor, limits = 1.0, (2, 5) if with_spread else (0, 3)
    if "accuracy" in key:
        heading, factor, limits = rf"{heading} (\%)", 100.0, (1, 2)
    elif largest >= 10**4:
        power = 3 * math.floor(math.log10(largest) / 3)
        heading, factor = f"{heading} ($10^{{{power}}}$)", 10.0**-power
    scaled = [(mean and mean * factor, spread * factor if with_spread and spread else None) for mean, spread in figures]
    cells = []
    for (mean, spread), (_, measured) in zip(scaled, figures, strict=True):
        decimals = _decimals([(mean, spread)] if key == "train_loss" else scaled, *limits)
        doubt = rf" \pm {spread or 0:.{decimals}f}" if with_spread and measured is not None else ""
        cells.append("--" if mean is None else f"${mean:.{decimals}f}{doubt}$")
    return [heading, *cells]


def _rate(value: float) -> str:
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{value:.3g}") + "$"


def leaderboard_tex(comparisons: Sequence[Comparison]) -> str:
    lines = []
    for comparison in comparisons:
        entries = comparison.entries
        table = [
            ["method", *(_tex_escaped(entry.label) for entry in entries)],
            ["lr", *(_rate(entry.lr) for entry in entries)],
            ["seeds", *(str(len(entry.runs)) for entry in entries)],
        ]
        for key, heading, _, with_spread in columns(comparison):
            if key not in _LEFT_OUT:
                table.append(_column(key, heading, [entry.figure(key) for entry in entries], with_spread))
        header, *rows = (" & ".join(row) + r" \\" for row in zip(*table, strict=True))
        notes = [f"{entry.label}: {'; '.join(entry.notes)}" for entry in entries]
        lines += [f"% {' '.join(remark.split())}" for remark in (comparison.title, *notes)]
        lines += [rf"\begin{{tabular}}{{l{'r' * (len(table) - 1)}}}", r"\toprule", header, r"\midrule", *rows]
        lines += [r"\bottomrule", r"\end{tabular}", ""]
    return "\n".join(lines)
