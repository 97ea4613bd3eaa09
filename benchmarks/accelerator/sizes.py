"""How large the problems are, by the hardware."""

from typing import NamedTuple


class Sizes(NamedTuple):
    widths: tuple[int, ...]
    rows_of_a_round: int  # in the regression whose rounds are timed
    rows: int  # in the regression of the race
    groups: int  # in the multilevel model, with two parameters each
    days: int  # of the time series, and about the cells of the map
    fits: int  # under vmap
    nuts_chains: int
    nuts_seconds: float  # for each model, after compiling


ACCELERATOR = Sizes((64, 256, 1024, 4096), 20_000, 1_000_000, 1000, 2500, 200, 64, 20)
PROCESSOR = Sizes((64, 256, 1024), 2000, 20_000, 100, 400, 20, 4, 10)
QUICK = Sizes((64,), 100, 200, 5, 0, 0, 4, 2)
