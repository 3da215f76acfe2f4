"""Draws the races in a CSV file from `bench_link.py --csv`, as a PNG file beside it."""

import csv
import re
import statistics
import sys
from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

LINKS = {"1gbit": "Fast: 1 Gbit/s", "100mbit": "Slow: 100 Mbit/s", "10mbit": "Very slow: 10 Mbit/s"}
OURS, PAPERS, RIVALS = "#e6194b", "#9467bd", "#7f7f7f"
# A bar shows the best of its family's settings.
FAMILIES = {
    "local": ("onebit, local steps", OURS),
    "accumulate": ("onebit, accumulated batches", OURS),
    "onebit": ("onebit", OURS),
    "adaptive": ("AdaptiveSignSVRG", PAPERS),
    "signsvrg": ("SignSVRG", PAPERS),
    "ef_signsgd": ("EF-SignSGD", RIVALS),
    "powersgd": ("PowerSGD", RIVALS),
    "diloco": ("DiLoCo", RIVALS),
    "fp16": ("fp16", RIVALS),
    "fp32": ("fp32 (plain DDP)", RIVALS),
}


def best_times(path: Path) -> dict[tuple[str, str], float]:
    seeds = defaultdict(list)
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            seeds[row["link"], row["method"]].append(float(row["seconds"] if row["reached"] == "True" else "inf"))
    best: dict[tuple[str, str], float] = {}
    for (link, method), times in seeds.items():
        family = method if method in FAMILIES else re.sub(r"\d.*", "", method).replace("stock", "powersgd")
        best[link, family] = min(best.get((link, family), float("inf")), statistics.fmean(times))
    return {key: seconds for key, seconds in best.items() if seconds < float("inf")}


def main() -> None:
    path = Path(sys.argv[1])
    times, figure = best_times(path), Figure(figsize=(10, 3.4), layout="constrained")
    for plot, (link, title) in zip(
        figure.subplots(1, len(LINKS), sharex=True, sharey=True), LINKS.items(), strict=True
    ):
        for row, (family, (_, colour)) in enumerate(FAMILIES.items()):
            if seconds := times.get((link, family)):
                plot.bar_label(plot.barh(row, seconds, color=colour), [f"{seconds:.{int(seconds < 20)}f}"], padding=2)
        plot.set(title=title, xscale="log", xlim=(0.3, 4 * max(times.values())), xlabel="seconds to the target")
        plot.set_yticks(range(len(FAMILIES)), [name for name, _ in FAMILIES.values()])
        plot.spines[["top", "right"]].set_visible(False)
    plot.invert_yaxis()
    figure.savefig(path.with_suffix(".png"), dpi=130)


if __name__ == "__main__":
    main()
