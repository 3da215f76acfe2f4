"""Writes report.html, a leaderboard and figures into a sweep's folder, or draws a figure again from its table."""

import argparse
import re
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from signsvrg.bench import UsageError
from signsvrg.bench.report import tables
from signsvrg.bench.report.comparison import CRITERIA, RunRecord, Selection, choose_target, compare, find_runs
from signsvrg.bench.report.figures import COLUMN_INCHES, Panel, file_name, remove_figures, require_panels, save_figures
from signsvrg.bench.report.page import render_page
from signsvrg.bench.report.plotted import Plotted
from signsvrg.bench.report.tables import leaderboard_tex
from signsvrg.files import write_text


def ranking(sweep: Path) -> str:
    """The leaderboards' first columns, for a terminal."""
    records = find_runs(sweep)
    lines = [_status(records)]
    for comparison in compare(records):
        table = tables.leaderboard(comparison)
        brief = table[list(dict.fromkeys([*table.columns[:6], "notes"]))].to_string(index=False)
        lines += [f"\n{comparison.title}", brief, comparison.source_of_least]
    return "\n".join(filter(None, lines))


def _status(records: Sequence[RunRecord]) -> str:
    counts = Counter(record.status for record in records)
    return f"{len(records)} runs: " + ", ".join(f"{count} {name}" for name, count in counts.most_common()) + "."


def write_report(
    sweep: Path,
    target: float | None = None,
    selection: Selection | None = None,
    panels: Sequence[Panel] = (),
    inches: float = COLUMN_INCHES,
) -> str:
    records, selection = find_runs(sweep), replace(selection or Selection(), metrics=[metric for metric, _ in panels])
    comparisons, method = compare(records, selection), tables.method(selection.completed_for(records).criterion)
    targets = [(comparison, choose_target(comparison, target)) for comparison in comparisons]
    aimed = [(comparison, goal) for comparison, goal in targets if goal is not None]
    require_panels([comparison.plotted for comparison in comparisons], panels)
    remove_figures(sweep / "figures")
    for number, comparison in enumerate(comparisons, start=1):
        if comparison.plotted.lines:
            stem = sweep / "figures" / file_name(number, comparison.title)
            save_figures(comparison.plotted, stem, panels, inches)
            write_text(stem.with_suffix(".csv"), comparison.plotted.to_csv())
    problems = tables.problems(records)  # after the figures, which are the first to read the histories
    status = _status(records)
    sections = [(comparison.title, tables.leaderboard(comparison)) for comparison in comparisons]
    leasts = [f"{each.title}: {each.source_of_least}" for each in comparisons if each.source_of_least]
    sections += [(tables.target_title(*each), tables.cost_to_target(*each)) for each in aimed]
    sections += [(tables.PROBLEMS, problems)] if len(problems) else []
    write_text(sweep / "report.html", render_page(sweep.resolve().name, f"{status} {method}", targets, problems))
    write_text(sweep / "leaderboard.md", tables.markdown(" ".join([method, *leasts]), sections))
    write_text(sweep / "leaderboard.tex", leaderboard_tex(comparisons))
    write_text(sweep / "leaderboard.csv", tables.leaderboard_csv(comparisons))
    write_text(sweep / "targets.csv", tables.targets_csv(aimed))
    write_text(sweep / "runs.csv", tables.runs_csv(records))
    return status


def _renaming(text: str) -> tuple[str, str]:
    """A label's own equals signs are inside its brackets."""
    if not (found := re.fullmatch(r"([^=(]+(?:\(.*?\))?)=(.*\S.*)", text)):
        raise UsageError(f"Cannot read --name {text}. Write it as signsvrg_var2=SignSVRG.")
    return found[1], found[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep_dir", type=Path, help="or a CSV file from its figures/")
    parser.add_argument("--target", type=float, help="a validation accuracy from 0 to 1, a loss, or an objective's gap")
    parser.add_argument("--least", type=float, help="the objective's least value (default: the lowest of any run)")
    many: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument("--tune", metavar="KEY", **many, help="choose over this setting too, such as optimizer.period")
    parser.add_argument("--by", metavar="FIGURE", help=f"what chooses and ranks: one of {', '.join(CRITERIA)}")
    parser.add_argument("--name", metavar="METHOD=NAME", **many, help="what to call a method in tables and figures")
    parser.add_argument("--panel", metavar="METRIC:AXIS", **many, help="a figure of its own, such as train_loss:epoch")
    parser.add_argument("--inches", type=float, default=COLUMN_INCHES, help="a panel's width (default: %(default)s)")
    options = parser.parse_args()
    if not 1.5 <= options.inches <= 20:
        parser.error("--inches takes a width from 1.5 to 20")
    sweep, panels = options.sweep_dir, [panel.rpartition(":")[::2] for panel in options.panel]
    try:
        if sweep.is_file():
            if options.tune or options.by or options.name or options.least is not None:
                raise UsageError("--tune, --by, --name and --least need the sweep's folder, and not a figure's table.")
            require_panels([plotted := Plotted.from_csv(sweep)], panels)
            save_figures(plotted, sweep.with_suffix(""), panels, options.inches)
            print(f"Drew its figures in {sweep.resolve().parent}")
            return
        selection = Selection(options.tune, options.by, dict(map(_renaming, options.name)), options.least)
        status = write_report(sweep, options.target, selection, panels, options.inches)
    except (UsageError, OSError) as error:
        sys.exit(f"Error: {error}")
    print(f"{status}\nWrote report.html, leaderboard.md and .tex, the CSV tables and figures/ in {sweep.resolve()}")
