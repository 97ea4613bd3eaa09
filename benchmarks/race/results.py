"""The results on disk, and their summary over seeds.

Each cell has a file of its own, so any rows can be run again, or beside others, and merged.
"""

import json
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.race.measure import FINISHED, Record


class Spread(NamedTuple):
    """A measure over seeds."""

    median: float
    low: float
    high: float


@dataclass(frozen=True)
class Results:
    """The cells in a folder, by (sampler, target)."""

    folder: Path

    def save(self, cell: Record) -> None:
        """Write a cell, in place of any earlier one of the same sampler and target."""
        path = self.folder / "cells" / f"{cell['target']}-{cell['sampler']}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part")
        unfinished.write_text(json.dumps(cell, indent=1))
        unfinished.replace(path)

    def load(self) -> dict[tuple[str, str], Record]:
        cells = (json.loads(path.read_text()) for path in sorted(self.folder.glob("cells/*.json")))
        return {(cell["sampler"], cell["target"]): cell for cell in cells}


def spread(cell: Record | None, measure: str) -> Spread | None:
    """The median and range of a measure. A run that did not finish counts as endless.

    So there is a figure only if most runs finished, and `high` is infinite unless all did.
    """
    if cell is None:
        return None
    values: list[Any] = [
        run[measure] if run["status"] == FINISHED else float("inf") for run in cell["runs"]
    ]
    middle = statistics.median(values)
    return Spread(middle, min(values), max(values)) if middle < float("inf") else None


def geometric_mean(cells: list[Record | None], measure: str) -> float | None:
    """The geometric mean of the cells' medians, if each has one."""
    spreads = [spread(cell, measure) for cell in cells]
    return statistics.geometric_mean(s.median for s in spreads) if all(spreads) else None
