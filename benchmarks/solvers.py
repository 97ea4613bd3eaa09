"""The paper's kinetic kernels against diffrax's ALIGN and ShOULD, as error against rounds.

Every solver follows the same kinetic Langevin equation from the same point for the same time,
which is long enough to forget the start. The target has independent coordinates with potential
x²/2 + log cosh 3x, whose curvature lies between 1 and 10. The error is the Wasserstein-2
distance of the end points from that law, whose quantiles come from quadrature.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

import prlmc_jax
from benchmarks import OUTPUT
from benchmarks.race import machine, tables
from benchmarks.race.meters import Counter, Density

FRICTION, DURATION, START = 2.0, 8.0, 1.0
"""In the unit-mass convention. The paper's γ is FRICTION², and its time runs FRICTION slower."""
BUDGETS = 12, 18, 24, 36, 48, 72, 96
MIDPOINTS = 8

Solve = Callable[[Density, jax.Array, jax.Array, jax.Array], jax.Array]
"""`(logdensity, key, start, steps) -> position` at the end of the time."""


def logdensity(x: jax.Array) -> jax.Array:
    return -jnp.sum(x**2 / 2 + jnp.logaddexp(3 * x, -3 * x))


def quantiles(levels: np.ndarray) -> np.ndarray:
    """The exact quantiles of one coordinate."""
    x = np.linspace(-6, 6, 200_001)
    mass = cumulative_trapezoid(np.exp(-(x**2) / 2) / np.cosh(3 * x), x, initial=0)
    return np.interp(levels, mass / mass[-1], x)


def distance(points: np.ndarray) -> float:
    """The Wasserstein-2 distance of the points from the target, in units of its sd."""
    exact = quantiles((np.arange(points.size) + 0.5) / points.size)
    return float(np.sqrt(np.mean((np.sort(points, axis=None) - exact) ** 2)) / exact.std())


def paper(kernel: Callable[..., Any], **settings: int) -> Solve:
    """One of the paper's kinetic kernels."""

    def solve(density: Density, key: jax.Array, start: jax.Array, steps: jax.Array) -> jax.Array:
        algorithm = kernel(density, DURATION / steps / FRICTION, FRICTION**2, **settings)
        velocity_key, key = jax.random.split(key)

        def step(i: jax.Array, state: Any) -> Any:
            return algorithm.step(jax.random.fold_in(key, i), state)[0]

        return jax.lax.fori_loop(0, steps, step, algorithm.init(start, velocity_key)).position

    return solve


def foster(solver: Any, levy_area: type) -> Solve:
    """One of diffrax's Langevin solvers, at a constant step."""

    def solve(density: Density, key: jax.Array, start: jax.Array, steps: jax.Array) -> jax.Array:
        velocity_key, key = jax.random.split(key)
        path = diffrax.UnsafeBrownianPath(start.shape, key, levy_area)
        terms = diffrax.MultiTerm(
            diffrax.UnderdampedLangevinDriftTerm(FRICTION, 1.0, lambda x, _: -jax.grad(density)(x)),
            diffrax.UnderdampedLangevinDiffusionTerm(FRICTION, 1.0, path),
        )
        state = start, jax.random.normal(velocity_key, start.shape)
        solution = diffrax.diffeqsolve(
            terms, solver, 0.0, DURATION, DURATION / steps, state, adjoint=diffrax.ForwardMode()
        )
        return solution.ys[0][-1]

    return solve


def solvers() -> dict[str, tuple[Solve, int]]:
    """Each solver, and the rounds in one of its steps, by which a budget is divided."""
    wide = partial(paper, num_midpoints=MIDPOINTS)
    return {
        "KLMC": (paper(prlmc_jax.klmc), 1),
        "RKLMC": (paper(prlmc_jax.rklmc), 2),
        f"pKLMC, R = {MIDPOINTS}, Q = 3": (wide(prlmc_jax.pklmc, num_rounds=3), 3),
        f"pRKLMC, R = {MIDPOINTS}, Q = 2": (wide(prlmc_jax.prklmc, num_rounds=2), 2),
        f"pRKLMC, R = {MIDPOINTS}, Q = 3": (wide(prlmc_jax.prklmc, num_rounds=3), 3),
        "diffrax ALIGN": (foster(diffrax.ALIGN(), diffrax.SpaceTimeLevyArea), 1),
        "diffrax ShOULD": (foster(diffrax.ShOULD(), diffrax.SpaceTimeTimeLevyArea), 2),
    }


def curve(solve: Solve, rounds_per_step: int, chains: int, size: int) -> dict[str, list[float]]:
    """The error at each budget, and the rounds really taken, counted from outside."""
    start, keys = jnp.full(size, START), jax.random.split(jax.random.key(0), chains)
    counter = Counter()
    counted = jax.jit(partial(solve, counter.watch(logdensity), keys[0], start[:1]))
    ends = jax.jit(lambda steps: jax.lax.map(lambda k: solve(logdensity, k, start, steps), keys))
    result: dict[str, list[float]] = {"rounds": [], "error": []}
    for budget in BUDGETS:
        counter.reset()
        counted(budget // rounds_per_step).block_until_ready()
        jax.effects_barrier()
        result["rounds"].append(counter.rounds)
        result["error"].append(distance(np.asarray(ends(budget // rounds_per_step), np.float64)))
    return result


def plot(curves: dict[str, dict[str, list[float]]], floor: float, path: Path) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for (name, result), marker in zip(curves.items(), "ov^sDPX", strict=True):
        dashes = "--" if name.startswith("diffrax") else "-"
        axes.loglog(result["rounds"], result["error"], dashes, marker=marker, label=name)
    axes.axhspan(floor / 2, floor, color="0.9", label="error of exact draws")
    axes.set_xticks(BUDGETS, map(str, BUDGETS))
    axes.set_xticks([], minor=True)
    axes.set(
        ylim=(floor / 2, 3),
        xlabel="sequential gradient rounds",
        ylabel="Wasserstein-2 error / sd",
        title="Kinetic Langevin solvers over the same simulated time",
    )
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvers", description=__doc__)
    parser.add_argument("--chains", type=int, default=256, help="each has 2,048 coordinates")
    parser.add_argument("--figure", type=Path, default=OUTPUT / "solvers.png")
    options = parser.parse_args()
    if options.chains < 1:
        parser.error(f"--chains must be positive, got {options.chains}.")

    shape = options.chains, 2048
    curves = {name: curve(*solver, *shape) for name, solver in solvers().items()}
    rng = np.random.default_rng(0)
    floor = float(np.mean([distance(quantiles(rng.random(shape))) for _ in range(5)]))
    record = {"machine": machine.describe(), "points": shape, "floor": floor, "curves": curves}
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / "solvers.json").write_text(json.dumps(record, indent=1))
    plot(curves, floor, options.figure)

    lines = [
        [name, *(f"{e:.2g} ({r})" for r, e in zip(*result.values(), strict=True))]
        for name, result in curves.items()
    ]
    print(tables.table(["error (rounds) at a budget of", *map(str, BUDGETS)], lines))
    print(f"\nExact draws have an error of {floor:.2g}.\n{machine.in_words(record['machine'])}")


if __name__ == "__main__":
    main()
