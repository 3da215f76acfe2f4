"""metrics.csv: the rows that a run logs."""

import csv
from pathlib import Path

from signsvrg.files import write_text

AXES = ("epoch", "step", "gradient_evaluations", "bits_sent", "seconds")
LINK_AXES = ("link_bits_sent", "run_seconds")
NORMS = ("grad_norm_l1", "grad_norm_l2", "grad_norm_linf")
COLUMNS = (
    *AXES,
    *("lr", "batch_loss", "batch_accuracy", "train_loss", "train_accuracy", "val_loss", "val_accuracy"),
    *NORMS,
    *("snapshots", "rejected_steps", "distance", "lipschitz", "violation_rate"),
    *(f"snapshot_{norm}" for norm in NORMS),
    *LINK_AXES,
    "link_wait_share",
    "ranks",
)


class History:
    def __init__(self, path: Path, keep_rows: int) -> None:
        """Drops the rows after the first `keep_rows`: they are from after the checkpoint, and will come again."""
        self._path = path
        lines = path.read_text().splitlines(keepends=True) if keep_rows and path.exists() else []
        write_text(path, "".join(lines[: keep_rows + 1]) or ",".join(COLUMNS) + "\n")
        self._columns = path.read_text().partition("\n")[0].split(",")

    def append(self, row: dict[str, float]) -> None:
        with self._path.open("a", newline="") as file:
            csv.DictWriter(file, self._columns, extrasaction="ignore", lineterminator="\n").writerow(row)
