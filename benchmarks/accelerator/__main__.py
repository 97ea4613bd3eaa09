"""Check and time the samplers on whatever device JAX finds, and print each result as it comes.

It needs the package and NumPyro, and no data files. On a processor the problems are smaller. The
exit status is 1 if a check of the draws fails.
"""

import argparse
import time

import jax

from benchmarks.accelerator import draws, race, rounds
from benchmarks.accelerator.sizes import ACCELERATOR, PROCESSOR, QUICK
from benchmarks.race import machine

PARTS = "draws", "rounds", "race"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    parser.add_argument("--seconds", type=float, default=420, help="begin nothing after this")
    options = parser.parse_args(arguments)
    sizes = QUICK if options.quick else PROCESSOR if jax.default_backend() == "cpu" else ACCELERATOR
    began, wrong = time.monotonic(), 0
    print(machine.in_words(machine.describe()), flush=True)
    for part in dict.fromkeys(options.parts):
        print()
        for line in {"draws": draws, "rounds": rounds, "race": race}[part].lines(sizes):
            print(line, flush=True)
            wrong += draws.WRONG in line
            if time.monotonic() - began > options.seconds:
                raise SystemExit("Out of time. Choose --parts, or raise --seconds.")
    print(f"\nThat took {time.monotonic() - began:.0f} s.")
    if wrong:
        raise SystemExit(f"{wrong} checks of the draws failed.")


if __name__ == "__main__":
    main()
