"""The leaderboard and the list of problem runs: as cells, Markdown, CSV and LaTeX."""

import math
import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from signsvrg.bench.report.comparison import CLOSE, COSTS, GAP, Comparison, Entry, RunRecord, costs_to_reach
from signsvrg.bench.report.plotted import as_csv

# The leaderboard and the list of problem runs, as cells, Markdown and CSV.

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
_MINIMIZED = (
    (GAP, "above the least", ".1e", True),
    ("grad_norm_l2", "gradient ℓ2", ".1e", False),
    ("passes", "passes", ".0f", False),
)
PROBLEMS = "Runs that need a look"
_TTA = ("test_accuracy_tta", "test, augmented", ".2%", True)
_EMPTY = "–"
_KEYS = [key for key, *_ in (*_FIGURES, *_LOSSES, *_LINK, _TTA, *_MINIMIZED)] + ["objective_value"]

Column = tuple[str, str, str, bool]


def method(criterion: str | None) -> str:
    figure, tie = (
        criterion or "validation accuracy (where there is none, loss)",
        "The lower validation loss decides a tie.",
    )
    if criterion == GAP:
        figure, tie = "objective", f"Among those that end within {CLOSE:g} of the least, fewer passes to get there win."
    return (
        f"Mean ± standard deviation over seeds. Each method has the settings with the best mean {figure} on the seeds "
        f"that all its settings share, and the rows are ranked by it. {tie}"
    )


def columns(comparison: Comparison) -> list[Column]:
    """Those in which some method has a figure other than zero."""

    def has(key: str) -> bool:
        return key == comparison.judged_by == GAP or any(entry.figure(key)[0] for entry in comparison.entries)

    first = (*_FIGURES[:2], _TTA) if has("val_accuracy") or has("test_accuracy") else _LOSSES
    shown = (*_MINIMIZED, *_FIGURES[-2:], *first) if comparison.judged_by == GAP else (*first, *_FIGURES[2:])
    return [column for column in (*shown, *(_LINK if has("link_bits_sent") else ())) if has(column[0])]


def _cell(entry: Entry, key: str, style: str, with_spread: bool) -> str:
    mean, spread = entry.figure(key)
    if mean is None:
        return _EMPTY
    return f"{mean:{style}} ± {spread:{style}}" if with_spread and spread is not None else f"{mean:{style}}"


def leaderboard(comparison: Comparison) -> pd.DataFrame:
    shown = columns(comparison)
    rows = [
        [
            *(entry.label, str(entry.lr or _EMPTY), f"{len(entry.runs)} of {entry.seeds}"),
            *(_cell(entry, key, style, with_spread) for key, _, style, with_spread in shown),
            "; ".join(entry.notes),
        ]
        for entry in comparison.entries
    ]
    return pd.DataFrame(rows, columns=["method", "lr", "seeds", *(heading for _, heading, *_ in shown), "notes"])


def target_title(comparison: Comparison, target: float) -> str:
    goals = {
        "val_loss": f"a validation loss of {target:g}",
        "val_accuracy": f"a validation accuracy of {100 * target:g}%",
        GAP: f"getting within {target:g} of the least",
    }
    return f"The cost of {goals[comparison.judged_by]}: {comparison.title}"


def _costs(comparison: Comparison, target: float) -> pd.DataFrame:
    found = ((entry, *costs_to_reach(entry, comparison.judged_by, target)) for entry in comparison.entries)
    rows = [
        {"method": entry.label, "reached": count, "seeds": len(entry.runs)} | costs for entry, count, costs in found
    ]
    return pd.DataFrame(rows, columns=["method", "reached", "seeds", *COSTS])


def cost_to_target(comparison: Comparison, target: float) -> pd.DataFrame:
    costs = _costs(comparison, target)
    table = costs[["method"]].assign(**{"seeds that reach it": costs.apply("{0.reached} of {0.seeds}".format, axis=1)})
    for name in (name for name in COSTS if (costs[name] > 0).any()):
        decimals = int(name == "passes" or "seconds" in name)
        table[COSTS[name]] = [f"{cost:,.{decimals}f}" if cost >= 0 else _EMPTY for cost in costs[name]]
    return table


def targets_csv(targets: Sequence[tuple[Comparison, float]]) -> str:
    parts = [
        _costs(each, goal).assign(comparison=each.title, metric=each.judged_by, target=goal) for each, goal in targets
    ]
    names = ["comparison", "metric", "target", "method", "reached", "seeds", *COSTS]
    return as_csv(pd.concat(parts or [pd.DataFrame()], ignore_index=True).reindex(columns=names))


def problems(records: Sequence[RunRecord]) -> pd.DataFrame:
    rows = [[run.name, run.status, " ".join(run.detail.split())] for run in records if run.detail]
    return pd.DataFrame(rows, columns=["run", "status", "detail"])


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def markdown(introduction: str, sections: Sequence[tuple[str, pd.DataFrame]]) -> str:
    lines = [_escaped(introduction)]
    for title, table in sections:
        rows = table.columns, ["---"] * table.shape[1], *table.to_numpy()
        lines += ["", f"## {_escaped(title)}", "", *("| " + " | ".join(map(_escaped, row)) + " |" for row in rows)]
    return "\n".join(lines) + "\n"


def leaderboard_csv(comparisons: Sequence[Comparison]) -> str:
    figures = [key + end for key in _KEYS for end in ("", "_std")]
    rows = [
        [
            *(comparison.title, entry.label, entry.lr or None, len(entry.runs), entry.seeds),
            *(value for key in _KEYS for value in entry.figure(key)),
            "; ".join(entry.notes),
        ]
        for comparison in comparisons
        for entry in comparison.entries
    ]
    return as_csv(
        pd.DataFrame(rows, columns=["comparison", "method", "lr", "finished_seeds", "seeds", *figures, "notes"])
    )


def runs_csv(records: Sequence[RunRecord]) -> str:
    settings = ("data.name", "model.name", "optimizer_name", "exchange", "optimizer.lr", "seed")
    rows = [[r.name, r.status, *map(r.settings.get, settings), *map(r.result.get, _KEYS), r.detail] for r in records]
    return as_csv(pd.DataFrame(rows, columns=["run", "status", *settings, *_KEYS, "detail"], dtype=object))


# The leaderboard as a table for a paper. It needs the package booktabs, and nothing else.

Figure = tuple[float | None, float | None]  # mean and standard deviation

_LEFT_OUT = ("grad_norm_l1", "epochs", "link_wait_share", "run_seconds")  # so that it fits a page's width
_HEADINGS = {
    "gradient_evaluations": "gradients",
    "train_loss": "train loss",
    "link_bits_sent": "link bits",
    "grad_norm_l2": "gradient norm",
}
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
    if key in (GAP, "grad_norm_l2"):  # which span many orders of magnitude
        return [
            heading,
            *("--" if mean is None else _scientific(f"{mean:.1e}" if mean else "0") for mean, _ in figures),
        ]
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


def _scientific(number: str) -> str:
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", number) + "$"


def leaderboard_tex(comparisons: Sequence[Comparison]) -> str:
    lines = []
    for comparison in comparisons:
        entries = comparison.entries
        table = [
            ["method", *(_tex_escaped(entry.label) for entry in entries)],
            ["lr", *(_scientific(f"{entry.lr:.3g}") if entry.lr else "--" for entry in entries)],
            ["seeds", *(str(len(entry.runs)) for entry in entries)],
        ]
        for key, heading, _, with_spread in columns(comparison):
            if key not in _LEFT_OUT:
                table.append(_column(key, heading, [entry.figure(key) for entry in entries], with_spread))
        header, *rows = (" & ".join(row) + r" \\" for row in zip(*table, strict=True))
        notes = [f"{entry.label}: {'; '.join(entry.notes)}" for entry in entries]
        lines += [
            f"% {' '.join(remark.split())}"
            for remark in (comparison.title, comparison.source_of_least, *notes)
            if remark
        ]
        lines += [rf"\begin{{tabular}}{{l{'r' * (len(table) - 1)}}}", r"\toprule", header, r"\midrule", *rows]
        lines += [r"\bottomrule", r"\end{tabular}", ""]
    return "\n".join(lines)
