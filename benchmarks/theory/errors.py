"""Experiments on the error at given settings: against the bounds, against R and against Q."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import prlmc_jax
from benchmarks.theory.gaussian import Coupling, spectrum
from benchmarks.theory.schemes import PARALLEL, Array, Scheme
from prlmc_jax import theory

Rows = list[dict[str, Any]]

KAPPA = 10.0
# The power of R in the paper's W2 bounds, for the term that decays most slowly.
PAPER_SLOPES = {"plmc": -0.5, "prlmc": -0.5, "pklmc": -1.0, "prklmc": -1.0}


def against_bounds(
    kappas: Sequence[float], steps: Sequence[float], widths: Sequence[int], depths: Sequence[int]
) -> Rows:
    """The error and the bound at three run lengths, wherever a theorem applies.

    `steps` holds the theorems' scaled steps: M·h for pRLMC and γ·h for pRKLMC.
    """
    rows = []
    grid = itertools.product(("prlmc", "prklmc"), kappas, steps, widths, depths)
    for name, kappa, step, width, depth in grid:
        curvatures, friction = spectrum(kappa), 5 * max(kappa, 10)
        step_size = step / (kappa if name == "prlmc" else friction)
        settings = {"step_size": step_size, "num_midpoints": width, "num_rounds": depth}
        coupling = Coupling(Scheme(name, friction=friction, **settings), curvatures)
        if name == "prklmc":
            settings["friction"] = friction
        for time in (1, 5, 100):
            n = round(time / step_size)
            bound = theory.bound(
                name, strong_convexity=1, smoothness=kappa, dim=4, num_steps=n, **settings
            )
            if not bound.violations:
                row = {"name": name, "kappa": kappa, "time": time, "bound": bound.total / 2}
                rows.append(row | settings | coupling.error(n)._asdict())
    return rows


def against_midpoints(widths: Sequence[int], budget: int) -> Rows:
    """The stationary error at M·h = 0.1, with enough rounds for Picard iteration to converge."""
    rows = []
    for name, width in itertools.product(PARALLEL, widths):
        scheme = Scheme(name, 0.1 / KAPPA, width, 12, 5 * KAPPA)
        error = Coupling(scheme, spectrum(KAPPA), budget).floor()
        rows.append({"name": name, "num_midpoints": width} | error._asdict())
    return rows


def slope(rows: Rows, name: str, x: str, y: str) -> float:
    """The least-squares slope of log y against log x, for one sampler."""
    points = np.log([[row[x], row[y]] for row in rows if row["name"] == name])
    return float(np.polyfit(*points.T, deg=1)[0])


def against_rounds(names: Sequence[str], widths: Sequence[int], depths: Sequence[int]) -> Rows:
    """The stationary error at M·h = 0.5."""
    rows = []
    for name, width, depth in itertools.product(names, widths, depths):
        error = Coupling(_picard_scheme(name, width, depth), spectrum(KAPPA), 16 * width).floor()
        rows.append({"name": name, "num_midpoints": width, "num_rounds": depth} | error._asdict())
    return rows


def kernels_against_rounds(names: Sequence[str], width: int, depths: Sequence[int]) -> Rows:
    """For the library's kernels: the distance from a run with the same key and Q = 20."""
    rows = []
    for name in names:
        converged = _picard_scheme(name, width, 20)
        reference = _path(converged)
        for depth in depths:
            gap = _path(dataclasses.replace(converged, num_rounds=depth)) - reference
            distance = float(np.sqrt(np.mean(gap**2)))
            rows.append({"name": name, "num_rounds": depth, "distance": distance})
    return rows


def gaussian_logdensity(curvatures: Array) -> Callable[[jax.Array], jax.Array]:
    return lambda x: -(curvatures * x**2).sum() / 2


def _picard_scheme(name: str, width: int, depth: int) -> Scheme:
    return Scheme(name, 0.5 / KAPPA, width, depth, 5 * KAPPA)


def _path(scheme: Scheme) -> Array:
    algorithm = scheme.kernel(gaussian_logdensity(spectrum(KAPPA)))
    _, positions = prlmc_jax.run(jax.random.key(0), algorithm, np.zeros(4), 600)
    return np.asarray(positions[100:])
