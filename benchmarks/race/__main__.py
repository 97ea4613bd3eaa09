"""Race prlmc_jax against other samplers, from a random start to an ESS of 1,000.

Results are merged with those already in the output folder, so any rows can be run again alone.
"""

import argparse
import json
import traceback
from pathlib import Path

from benchmarks import OUTPUT, targets
from benchmarks.race import plots, samplers, tables
from benchmarks.race.measure import ESS, Job, count, retime
from benchmarks.race.results import Results

MAX_ROUNDS = 200_000
MAX_SECONDS, MAX_SECONDS_LARGE = 15.0, 60.0
PATIENCE = 2
QUICK = {"samplers": [samplers.OURS, "chees_expert"], "targets": ["ill_conditioned"], "seeds": 1}


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    add = parser.add_argument
    add("--targets", nargs="+", help=f"names, or the groups {', '.join(targets.GROUPS)}")
    add("--samplers", nargs="+", help=f"names, or the groups {', '.join(samplers.GROUPS)}")
    add("--seeds", type=int, help="how many (default: 5)")
    add("--max-rounds", type=int, default=MAX_ROUNDS, help="the cap on one run")
    add(
        "--max-seconds",
        type=float,
        help=f"the cap on one run (default: {MAX_SECONDS:g}; on large data {MAX_SECONDS_LARGE:g})",
    )
    add("--patience", type=int, default=PATIENCE, help="give up after this many capped seeds")
    add("--fresh", action="store_true", help="compile anew for every seed, not only the first")
    add("--only", choices=["count", "time", "report"], help="run one stage, on saved results")
    add("--resume", action="store_true", help="skip the stages that have a saved result")
    add("--quick", action="store_true", help="two small runs, to show that the race works")
    add("--output", type=Path, help="the folder for results")
    full = {"samplers": [samplers.OURS, "peers"], "targets": list(targets.GROUPS), "seeds": 5}
    parser.set_defaults(**full, output=OUTPUT / "race")
    if parser.parse_args(arguments).quick:
        parser.set_defaults(**QUICK, only="count", output=OUTPUT / "quick")
    options = parser.parse_args(arguments)

    options.targets = _expand(options.targets, targets.GROUPS)
    options.samplers = _expand(options.samplers, samplers.GROUPS)
    for name in ("seeds", "max_rounds", "max_seconds", "patience"):
        if (value := getattr(options, name)) is not None and not value > 0:
            parser.error(f"--{name.replace('_', '-')} must be positive, got {value}.")
    try:
        for name in options.samplers:
            samplers.recipe(name)
        for name in options.targets if options.only != "report" else ():
            targets.check(name)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))
    return options


def _expand(names: list[str], groups: dict) -> list[str]:
    return list(dict.fromkeys(member for name in names for member in groups.get(name, [name])))


def run_cell(sampler: str, target: str, options: argparse.Namespace, results: Results) -> None:
    """Run the stages that the options ask for, and save the cell after each."""
    seconds = options.max_seconds or (MAX_SECONDS_LARGE if target in targets.LARGE else MAX_SECONDS)
    seeds = tuple(range(options.seeds))
    job = Job(
        sampler, target, seeds, ESS, options.max_rounds, seconds, options.patience, options.fresh
    )
    cell = results.load().get((sampler, target))
    if options.only != "time" and not (options.resume and cell):
        results.save(cell := count(job, in_this_process=options.quick))
    if cell and options.only != "count" and not (options.resume and "time" in cell["machines"]):
        results.save(cell := retime(cell))
    if cell:
        rounds, cold = (tables.figure(cell, name) or "-" for name in ("rounds", "cold_cpu_seconds"))
        summary = f"{tables.outcome(cell)}; rounds {rounds}; cold CPU s {cold}"
        print(f"{target}, {sampler}: {summary}", flush=True)


def report(results: Results) -> None:
    """Write every saved cell as one JSON file, a Markdown table and plots."""
    if not (cells := results.load()):
        raise SystemExit(f"There are no results in {results.folder} to report.")
    (results.folder / "race.json").write_text(json.dumps(list(cells.values()), indent=1))
    (results.folder / "race.md").write_text(tables.markdown(cells), encoding="utf-8")
    plots.draw(cells, results.folder)
    print(f"The table, the JSON and the plots are in {results.folder}.")


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    results, crashed = Results(options.output), []
    for target in options.targets if options.only != "report" else ():
        for sampler in options.samplers:
            try:
                run_cell(sampler, target, options, results)
            except Exception:
                # One crash should not cost the hours of cells after it.
                traceback.print_exc()
                crashed.append(f"{sampler} on {target}")
    report(results)
    if crashed:
        raise SystemExit(f"These raised an error and have no new result: {', '.join(crashed)}.")


if __name__ == "__main__":
    main()
