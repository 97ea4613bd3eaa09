"""Time the samplers, and print each time beside another, with their ratio.

Run this on a machine that is doing nothing else, with POSTERIORDB naming a whole clone. A run goes
to an ESS of 1,000 unless its row says otherwise, and one that warns counts as endless. The exit
status is 1 if a case fails.
"""

import argparse
import functools
import math
import statistics
import traceback
from collections.abc import Callable
from typing import NamedTuple

from benchmarks import pymc_models
from benchmarks.race import machine, tables
from benchmarks.speed import beside_nutpie, beside_nuts, own_costs
from benchmarks.speed.timing import Pair


class Row(NamedTuple):
    title: str
    measure: Callable[[str], Pair]
    cases: tuple[str, ...]


_SMALL = "eight_schools", "ark", "garch", "gp"
_SIZES = "25 parameters", "2,000 parameters", "50,000 rows"
ROWS = {
    "first": Row("a first call, over NumPyro's NUTS", beside_nuts.first_call, _SMALL),
    "later": Row("a later call, over NumPyro's NUTS", beside_nuts.later_call, _SMALL),
    "jit": Row("1,000 draws under `jit`, over NUTS", beside_nuts.under_jit, _SMALL[::2]),
    "mcmc": Row("1,000 draws of `PRKLMC`, over NUTS", beside_nuts.in_mcmc, _SMALL[::2]),
    "vmap": Row("fits under `jit(vmap)`, over NUTS", beside_nuts.first_vmap, ("200",)),
    "vmap-later": Row("those fits once compiled", beside_nuts.later_vmap, ("200",)),
    "pymc": Row(
        "PyMC in a new process, over nutpie", beside_nutpie.on_model, (*pymc_models.MODELS,)
    ),
    "fields": Row("a first call, over the better NUTS", beside_nuts.on_field, ("lsat", "bym2")),
    "floor-large": Row(
        "a later call on a large model, over the floor",
        own_costs.over_floor,
        ("irt", "lsat", "bym2", "walk_volatility"),
    ),
    "floor-small": Row(
        "a later call on a hierarchy, over the floor",
        own_costs.over_floor,
        ("rats", "radon_intercept", "overdispersed"),
    ),
    "cores": Row("one core, over two", own_costs.one_core_over_two, ("election88", "radon_all")),
    **{
        kernel: Row(
            f"a step of `{kernel}`, over its gradients",
            functools.partial(own_costs.step_over_gradients, kernel),
            _SIZES,
        )
        for kernel in ("prlmc", "prklmc")
    },
    "walk": Row(
        "a random walk, over a tenth of its steps", own_costs.long_walk_over_short, ("100,000",)
    ),
}


def measured(row: Row, case: str) -> Pair:
    try:
        return row.measure(case)
    except Exception as error:  # One failure must not cost the cases after it.
        traceback.print_exc()
        return Pair(math.nan, math.nan, type(error).__name__)


def summary(row: Row, ratios: list[float]) -> list[str]:
    """The geometric mean and the range. A case that failed leaves the row with neither."""
    if not all(0 < ratio < math.inf for ratio in ratios):
        return [row.title, "failed", ""]
    spread = f"{min(ratios):.2f}–{max(ratios):.2f}" if len(ratios) > 1 else ""
    return [row.title, f"{statistics.geometric_mean(ratios):.2f}", spread]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--cases", nargs="+", help="in place of each row's own")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"There is no row {unknown[0]!r}. Choose from {', '.join(ROWS)}.")

    print(tables.table(["row", "case", "seconds", "beside", "ratio", "note"], []))
    lines = []
    for name in options.rows or ROWS:
        ratios = []
        for case in options.cases or ROWS[name].cases:
            seconds, beside, note = measured(ROWS[name], case)
            ratios.append(seconds / beside)
            cells = *map(tables.number, (seconds, beside)), f"{ratios[-1]:.2f}", note
            print(tables.line([name, case, *cells]), flush=True)
        lines.append(summary(ROWS[name], ratios))
    print("", tables.table(["ratio of seconds", "geometric mean", "range"], lines), "", sep="\n")
    print(machine.in_words(machine.describe()))
    if any(line[1] == "failed" for line in lines):
        raise SystemExit("Some cases failed.")


if __name__ == "__main__":
    main()
