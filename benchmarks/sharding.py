"""What dividing a round among devices saves, and what data in a closure costs to compile.

1. The work of each of four virtual devices as a share of one device's, by XLA's cost analysis.
2. The speed-up of two processes over one, each pinned to a core of its own.
3. The time of a first call whose density closes over 200 MB, against the same data in `args`.

Every measurement runs in fresh processes. The last two need a machine that is doing nothing else.
"""

import argparse
import json
import os
import socket
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import prlmc_jax

FEATURES, MIDPOINTS, ROUNDS = 100, 64, 4
MOST_SECONDS, REPEATS = 600, 5


def simulated(rows: int) -> np.ndarray:
    """The features of a logistic regression, each row multiplied by its label of ±1."""
    return np.random.default_rng(0).standard_normal((rows, FEATURES), np.float32)


def logdensity(weights: jax.Array, data: Any) -> jax.Array:
    return jax.nn.log_sigmoid(data @ weights).sum() - weights @ weights / 2


def kernel(data: Any, devices: int | None, midpoints: int = MIDPOINTS) -> Any:
    step_size = 1 / len(data)
    return prlmc_jax.prlmc(
        lambda weights: logdensity(weights, data), step_size, midpoints, ROUNDS, devices=devices
    )


def work_per_device(rows: int, devices: int | None) -> dict[str, float]:
    """The floating-point operations of each device, for a kernel and for `sample`.

    XLA counts a loop's body once, so these are for one round of each kind and not for a whole run.
    """
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_disable_most_optimizations", True)  # The programs are never run.
    data, start = simulated(rows), np.zeros(FEATURES, np.float32)

    def paper(key: jax.Array, data: jax.Array) -> Any:
        return prlmc_jax.run(key, kernel(data, devices), start, 10)

    def tuned(key: jax.Array, data: jax.Array) -> Any:
        options: dict[str, Any] = {"num_draws": 10, "progress": False, "devices": devices}
        return prlmc_jax.sample(key, logdensity, start, args=(data,), **options).draws

    def flops(fn: Callable[..., Any]) -> float:
        program = jax.jit(fn).lower(jax.random.key(0), data)
        return float(program.compile().cost_analysis()["flops"])

    return {"prlmc": flops(paper), "sample": flops(tuned)}


def seconds_per_step(rows: int, midpoints: int, address: str, count: int, rank: int) -> float:
    """The median time of a step, as process `rank` of `count`."""
    if count > 1:
        jax.distributed.initialize(
            address,
            count,
            rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    algorithm = kernel(simulated(rows), count if count > 1 else None, midpoints)
    steps, times = 4, []
    for _ in range(6):
        began = time.perf_counter()
        start = np.zeros(FEATURES, np.float32)
        jax.block_until_ready(prlmc_jax.run(jax.random.key(0), algorithm, start, steps))
        times.append((time.perf_counter() - began) / steps)
    return statistics.median(times[1:])  # The first call compiles.


def first_call_seconds(rows: int, closed_over: bool) -> float:
    """The time to trace and compile `sample`, which is stopped after its first round."""
    data, key = jnp.asarray(simulated(rows)), jax.random.key(0)
    density, args = (lambda x: logdensity(x, data), ()) if closed_over else (logdensity, (data,))
    warnings.simplefilter("ignore", prlmc_jax.SamplingWarning)
    began = time.perf_counter()
    prlmc_jax.sample(key, density, np.zeros(FEATURES, np.float32), args=args, max_rounds=1)
    return time.perf_counter() - began


MEASURES = {fn.__name__: fn for fn in (work_per_device, seconds_per_step, first_call_seconds)}


def in_processes(measure: Callable[..., Any], *calls: list[Any], pin: bool = False) -> Any:
    """Make the calls at the same time, each in a fresh process, and return their results."""
    cores = sorted(os.sched_getaffinity(0)) if pin else []
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_NUM_CPU_DEVICES": "1",
    }
    processes = []
    try:
        for i, arguments in enumerate(calls):
            call = json.dumps([measure.__name__, arguments, cores[i % len(cores)] if pin else None])
            command = [sys.executable, "-m", "benchmarks.sharding", "--call", call]
            root = Path(__file__).parents[1]
            processes.append(
                subprocess.Popen(command, cwd=root, env=environment, stdout=subprocess.PIPE)
            )
        outputs = [process.communicate(timeout=MOST_SECONDS)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    if any(process.returncode for process in processes):
        raise RuntimeError(f"{measure.__name__} failed. Its error is printed above.")
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def report_work(rows: int) -> None:
    alone, shared = in_processes(work_per_device, [rows, None], [rows, 4])
    for name in alone:
        share = shared[name] / alone[name]
        print(f"{name}: each of 4 devices does {share:.3f} of the one-device work (aim: ≤ 0.35)")


def report_speed(rows: int) -> None:
    if not hasattr(os, "sched_setaffinity"):
        print("speed-up: not measured, because this system cannot pin a process to a core")
        return
    note = "aim: ≥ 1.6" if len(os.sched_getaffinity(0)) > 1 else "both had to share one core"
    for midpoints in (MIDPOINTS, 4 * MIDPOINTS):
        # Half the batch in one process is what two would cost if their exchange were free.
        shapes = (midpoints, 1), (midpoints, 2), (midpoints // 2, 1)
        times = [[pinned_step(rows, *shape) for shape in shapes] for _ in range(REPEATS)]
        one, two, half = np.transpose(times)
        ratios = one / two
        print(
            f"R = {midpoints}: a step takes {np.median(one):.3f} s in one process and "
            f"{np.median(two):.3f} s in two, {np.median(ratios):.2f}× ({ratios.min():.2f}–"
            f"{ratios.max():.2f}; {note}); half the batch alone, {np.median(one / half):.2f}×"
        )


def pinned_step(rows: int, midpoints: int, count: int) -> float:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    calls = ([rows, midpoints, address, count, rank] for rank in range(count))
    return in_processes(seconds_per_step, *calls, pin=True)[0]


def report_compilation(rows: int) -> None:
    passed, closed = (in_processes(first_call_seconds, [rows, flag])[0] for flag in (False, True))
    print(
        f"compiling with {rows * FEATURES * 4 / 1e6:g} MB: {passed:.1f} s in args, "
        f"{closed:.1f} s closed over, {closed / passed:.2f}×"
    )


def main() -> None:
    parts = {
        "work": (report_work, 50_000),
        "speed": (report_speed, 50_000),
        "compilation": (report_compilation, 500_000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="run one of the three measurements")
    parser.add_argument("--smoke", action="store_true", help="use a hundredth of the data")
    parser.add_argument("--call", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        name, arguments, core = options.call
        if core is not None:  # XLA sizes its thread pool from this when it starts.
            os.sched_setaffinity(0, {core})
        print(json.dumps(MEASURES[name](*arguments)))
        return
    for name, (report, rows) in parts.items():
        if options.only in (None, name):
            report(rows // 100 if options.smoke else rows)


if __name__ == "__main__":
    main()
