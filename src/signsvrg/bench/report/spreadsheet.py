"""CSV that is safe to open."""

import csv
import io
from collections.abc import Sequence


def as_csv(rows: Sequence[Sequence[object]]) -> str:
    def inert(cell: object) -> object:  # a spreadsheet would run such text as a formula
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    text = io.StringIO()
    csv.writer(text).writerows([inert(cell) for cell in row] for row in rows)
    return text.getvalue()
