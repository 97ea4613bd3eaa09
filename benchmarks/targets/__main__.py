"""Compute the references that are not cached yet: `python -m benchmarks.targets [NAME ...]`."""

import argparse
import time

import jax

from benchmarks.targets import load, select


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.targets", description=__doc__)
    parser.add_argument("names", nargs="*", default=["ordinary", "hard", "large"])
    jax.config.update("jax_enable_x64", True)
    for name in select(parser.parse_args().names):
        began = time.perf_counter()
        mean, _ = load(name).reference()
        print(f"{name}: {mean.size} quantities, {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
