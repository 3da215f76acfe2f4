"""Checks the paper's claims on the shipped optimizers, and writes a table and figures."""

import argparse
import multiprocessing
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from matplotlib.figure import Figure

from signsvrg.bench.claims import convex, nonconvex, remarks
from signsvrg.bench.claims.findings import Finding, Section
from signsvrg.bench.claims.laboratory import Laboratory
from signsvrg.files import write_text

CHECKS = (
    convex.counterexample,
    convex.lipschitz_case,
    nonconvex.rates,
    nonconvex.rejections,
    convex.smooth_case,
    nonconvex.communication,
    remarks.smoothness_constants,
    remarks.no_linear_rate,
    remarks.no_violations,  # last, since it looks at the runs of all the others
)
HORIZONS = (100, 400, 1600)


def _row(finding: Finding) -> str:
    interval = "" if finding.low == finding.high else f" [{finding.low:.3g}, {finding.high:.3g}]"
    verdict = finding.verdict if finding.verdict == "holds" else f"**{finding.verdict}**"
    bound = f"{'≥' if finding.at_least else '≤'} {finding.bound:.3g}"
    return f"| {finding.claim} | {bound} | {finding.value:.3g}{interval} | {verdict} |"


def write_sections(sections: list[Section], seeds: int, folder: Path) -> None:
    lines = [
        "# The paper's claims, measured",
        "",
        f"Written by `signsvrg-theory`: {seeds} seeds, 95% bootstrap intervals.",
    ]
    folder.mkdir(parents=True, exist_ok=True)
    for section in sections:
        lines += ["", f"## {section.name}", "", "| claim | bound | measured | verdict |", "|---|--:|--:|---|"]
        lines += map(_row, section.findings)
        if section.panels:
            figure = Figure(figsize=(4.2 * len(section.panels), 3.2), layout="constrained")
            for plot, panel in zip(
                figure.subplots(1, len(section.panels), squeeze=False)[0], section.panels, strict=True
            ):
                for line in panel.lines:
                    plot.plot(line.x, line.y, line.style, color=line.colour, label=line.label)
                scales = {"xscale": "log" if panel.log_x else "linear", "yscale": "log"}
                plot.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label, **scales)
                plot.legend(fontsize=7)
            figure.savefig(folder / f"{section.name}.png", dpi=100)
    write_text(folder / "claims.md", "\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/theory"))
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--processes", type=int, default=torch.get_num_threads())
    options = parser.parse_args()
    if options.seeds < 2 or options.processes < 1:
        parser.error("an interval needs --seeds of at least 2, and --processes must be at least 1")
    torch.set_num_threads(1)
    start, sections = time.perf_counter(), []
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        lab = Laboratory(options.seeds, HORIZONS, pool.map)
        for check in CHECKS:
            sections.append(check(lab))
            verdicts = Counter(finding.verdict for finding in sections[-1].findings)
            print(f"{time.perf_counter() - start:4.0f} s  {sections[-1].name}: {dict(verdicts)}", flush=True)
    write_sections(sections, options.seeds, options.out)
    print(f"Wrote {options.out / 'claims.md'} and its figures.")
