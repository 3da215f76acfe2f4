"""Draws the races in a CSV file from `bench_link.py --csv`, as a PNG file beside it."""

import csv
import re
import statistics
import sys
from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

OURS, BASELINES = "#e6194b", "#7f7f7f"
# A bar shows the best of its family's settings.
FAMILIES = {
    "auto": ("svrg_auto", OURS),
    "slow+": ("local steps, picked by hand", OURS),
    "topk": ("topk (SparseLoCo)", BASELINES),
}


def best_times(path: Path) -> dict[tuple[str, str], tuple[bool, float]]:
    """Whether it gave up, and the seconds until it reached the target or did so."""
    seeds = defaultdict(list)
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            seeds[row["link"], row["method"]].append((row["reached"] != "True", float(row["seconds"])))
    best: dict[tuple[str, str], tuple[bool, float]] = {}
    for (link, method), runs in seeds.items():
        family = method if method in FAMILIES else re.sub(r"(?<=\+).*|\d.*", "", method)
        found = any(late for late, _ in runs), statistics.fmean(seconds for _, seconds in runs)
        best[link, family] = min(best.get((link, family), found), found)
    return best


def main() -> None:
    path = Path(sys.argv[1])
    times = best_times(path)
    links = list(dict.fromkeys(link for link, _ in times))
    families = [family for family in FAMILIES if any((link, family) in times for link in links)]
    figure = Figure(figsize=(9, 0.9 + 0.27 * len(families)), layout="constrained")
    for plot, link in zip(
        figure.subplots(1, len(links), sharex=True, sharey=True, squeeze=False)[0], links, strict=True
    ):
        for row, family in enumerate(families):
            if (link, family) in times:
                late, seconds = times[link, family]
                bar = plot.barh(row, seconds, color=FAMILIES[family][1], alpha=0.4 if late else 1)
                plot.bar_label(bar, [f"{'over ' * late}{seconds:.0f}"], padding=2)
        title = link.replace("mbit", " Mbit/s").replace("gbit", " Gbit/s")
        plot.set(title=title, xlim=(0, 1.4 * max(seconds for _, seconds in times.values())))
        plot.set_yticks(range(len(families)), [FAMILIES[family][0] for family in families])
        plot.spines[["top", "right"]].set_visible(False)
    plot.invert_yaxis()
    figure.supxlabel("seconds from launch to the target", fontsize="medium")
    figure.savefig(path.with_suffix(".png"), dpi=130)


if __name__ == "__main__":
    main()
