"""Sample the Stan programs of the posteriordb clone that POSTERIORDB names, beside Stan's NUTS.

Each run has a fresh process, and is kept in a file, so the command can be stopped and continued.
Delete the folder of our runs, or name another, to measure a change.
"""

import argparse
import json
import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.corpus import posteriors, report, runs

_GRACE = 60  # seconds beyond its own limit, after which a run's process is ended


def kept(path: Path, seconds: float, run: Callable[..., report.Record], *args: Any) -> Any:
    """The record in this file, which `run` makes if there is none yet."""
    if not path.exists():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                record = pool.apply_async(run, args).get(seconds)
            except multiprocessing.TimeoutError:
                record = {"error": f"no answer in {seconds:g} s"}
            except Exception as error:  # One posterior's failure must not end the others.
                record = {"error": repr(error)}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(record))
    return json.loads(path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.corpus", description=__doc__)
    parser.add_argument("names", nargs="*", default=["quick"], help="all, quick, or parts of names")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--max-rounds", type=int, default=3000)
    parser.add_argument("--max-seconds", type=float, default=200)
    parser.add_argument("--stan-seconds", type=float, default=600, help="0 runs no Stan")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/output/corpus"))
    parser.add_argument("--label", default="ours", help="the folder of our runs, in the output")
    options = parser.parse_args()
    try:
        names = posteriors.select(options.names)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))

    found, limits = [], (options.max_rounds, options.max_seconds)
    for number, name in enumerate(names, 1):
        print(f"{number} of {len(names)}: {name}", flush=True)
        paths = [options.output / options.label / f"{name}.{i}.json" for i in range(options.seeds)]
        ours = [
            kept(path, options.max_seconds + _GRACE, runs.ours, name, seed, *limits)
            for seed, path in enumerate(paths)
        ]
        path = options.output / "stan" / f"{name}.json"
        is_wanted = options.stan_seconds or path.exists()
        stan = kept(path, options.stan_seconds, runs.stan, name) if is_wanted else {}
        found.append(report.Posterior(name, ours, stan, posteriors.published(name)))
    print(report.markdown(found))


if __name__ == "__main__":
    main()
