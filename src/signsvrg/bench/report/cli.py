"""Writes report.html, a leaderboard and figures into a sweep's folder."""

import argparse
import re
import sys
from collections import Counter
from pathlib import Path

from signsvrg.bench.errors import UsageError
from signsvrg.bench.report import tables
from signsvrg.bench.report.comparison import compare
from signsvrg.bench.report.figures import save_figure
from signsvrg.bench.report.page import render_page
from signsvrg.bench.report.records import find_runs
from signsvrg.files import write_text


def write_report(sweep: Path) -> str:
    records = find_runs(sweep)
    comparisons = compare(records)
    for number, comparison in enumerate(comparisons, start=1):
        slug = re.sub(r"\W+", "-", comparison.title).strip("-")[:80]
        save_figure(comparison, sweep / "figures" / f"{number}-{slug}")
    problems = tables.problems(records)  # after the figures, which are the first to read the histories
    counts = Counter(record.status for record in records)
    status = f"{len(records)} runs: " + ", ".join(f"{count} {name}" for name, count in counts.most_common()) + "."
    sections = [(comparison.title, tables.leaderboard(comparison)) for comparison in comparisons]
    sections += [(tables.PROBLEMS, problems)] if len(problems) > 1 else []
    write_text(sweep / "report.html", render_page(sweep.resolve().name, status, comparisons, problems))
    write_text(sweep / "leaderboard.md", tables.markdown(sections))
    write_text(sweep / "leaderboard.csv", tables.leaderboard_csv(comparisons))
    write_text(sweep / "runs.csv", tables.runs_csv(records))
    return status


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep_dir", type=Path)
    sweep = parser.parse_args().sweep_dir
    try:
        status = write_report(sweep)
    except (UsageError, OSError) as error:
        sys.exit(f"Error: {error}")
    print(f"{status}\nWrote report.html, leaderboard.md, leaderboard.csv, runs.csv and figures/ in {sweep.resolve()}")
