"""Writes report.html, a leaderboard and figures into a sweep's folder, or draws a figure again from its table."""

import argparse
import re
import sys
from collections import Counter
from pathlib import Path

from signsvrg.bench.errors import UsageError
from signsvrg.bench.report import tables
from signsvrg.bench.report.comparison import compare
from signsvrg.bench.report.figures import save_figures
from signsvrg.bench.report.page import render_page
from signsvrg.bench.report.plotted import Plotted
from signsvrg.bench.report.records import find_runs
from signsvrg.bench.report.targets import choose_target
from signsvrg.files import write_text


def write_report(sweep: Path, target: float | None = None) -> str:
    records = find_runs(sweep)
    comparisons = compare(records)
    targets = [(comparison, choose_target(comparison, target)) for comparison in comparisons]
    aimed = [(comparison, goal) for comparison, goal in targets if goal is not None]
    for number, comparison in enumerate(comparisons, start=1):
        slug = re.sub(r"\W+", "-", comparison.title).strip("-")[:80]
        if comparison.plotted.lines:
            save_figures(comparison.plotted, stem := sweep / "figures" / f"{number}-{slug}")
            write_text(stem.with_suffix(".csv"), comparison.plotted.to_csv())
    problems = tables.problems(records)  # after the figures, which are the first to read the histories
    counts = Counter(record.status for record in records)
    status = f"{len(records)} runs: " + ", ".join(f"{count} {name}" for name, count in counts.most_common()) + "."
    sections = [(comparison.title, tables.leaderboard(comparison)) for comparison in comparisons]
    sections += [(tables.target_title(*each), tables.cost_to_target(*each)) for each in aimed]
    sections += [(tables.PROBLEMS, problems)] if len(problems) > 1 else []
    write_text(sweep / "report.html", render_page(sweep.resolve().name, status, targets, problems))
    write_text(sweep / "leaderboard.md", tables.markdown(sections))
    write_text(sweep / "leaderboard.csv", tables.leaderboard_csv(comparisons))
    write_text(sweep / "targets.csv", tables.targets_csv(aimed))
    write_text(sweep / "runs.csv", tables.runs_csv(records))
    return status


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep_dir", type=Path, help="or a CSV file from its figures/")
    parser.add_argument("--target", type=float, help="a validation accuracy from 0 to 1, or for text a loss")
    options = parser.parse_args()
    sweep = options.sweep_dir
    try:
        if sweep.is_file():
            save_figures(Plotted.from_csv(sweep), sweep.with_suffix(""))
            print(f"Drew its figures in {sweep.resolve().parent}")
            return
        status = write_report(sweep, options.target)
    except (UsageError, OSError) as error:
        sys.exit(f"Error: {error}")
    print(f"{status}\nWrote report.html, leaderboard.md, the CSV tables and figures/ in {sweep.resolve()}")
