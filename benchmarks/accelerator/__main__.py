"""Check and time the samplers on whatever device JAX finds, and print each result as it comes.

It needs the package and NumPyro, and no data files. On a processor the problems are smaller. A row
that fails does not end the others. The exit status is then 1, as it is if any draws are wrong.
"""

import argparse
import time
import traceback
from collections.abc import Callable

import jax

from benchmarks.accelerator import draws, race, rounds
from benchmarks.accelerator.sizes import ACCELERATOR, PROCESSOR, QUICK
from benchmarks.race import machine, tables

PARTS = {"draws": draws, "rounds": rounds, "race": race}
FAILED = "**failed**"


def cells(measure: Callable[[float], list[str]], seconds: float) -> list[str]:
    """Those of a row, whose runs of `sample` may each take so many seconds."""
    try:
        return measure(seconds)
    except Exception as error:  # Such as a lack of memory, which the next row may not meet.
        traceback.print_exc()
        return [f"{FAILED} with {type(error).__name__}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--rows", nargs="+", default=[""], help="only those whose names hold any of these")
    add("--quick", action="store_true", help="only show that it runs")
    add("--seconds", type=float, default=420, help="begin nothing after this")
    add("--run-seconds", type=float, default=60, help="the limit of one run of sample")
    add("--cache", help="a folder that keeps compiled programs, and so shortens a first call")
    options = parser.parse_args(arguments)
    if options.cache:
        jax.config.update("jax_compilation_cache_dir", options.cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    sizes = QUICK if options.quick else PROCESSOR if jax.default_backend() == "cpu" else ACCELERATOR
    chosen = [
        (PARTS[part], name, measure)
        for part in dict.fromkeys(options.parts)
        for name, measure in PARTS[part].rows(sizes).items()
        if any(word in name for word in options.rows)
    ]
    if not chosen:
        parser.error(f"No row of {options.parts} has any of {options.rows} in its name.")

    began, faults, last_part = time.monotonic(), 0, None
    print(machine.in_words(machine.describe()), flush=True)
    for part, name, measure in chosen:
        if (left := options.seconds - (time.monotonic() - began)) <= 0:
            raise SystemExit(f"Out of time before {name!r}. Choose --rows, or raise --seconds.")
        if part is not last_part:
            print(f"\n{part.heading(sizes)}", flush=True)
        line, last_part = tables.line([name, *cells(measure, min(left, options.run_seconds))]), part
        print(line, flush=True)
        faults += draws.WRONG in line or FAILED in line
    print(f"\nThat took {time.monotonic() - began:.0f} s.")
    if faults:
        raise SystemExit(f"{faults} rows failed, or had wrong draws.")


if __name__ == "__main__":
    main()
