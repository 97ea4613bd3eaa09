"""Descend in some coordinates from many starts at once, each by a fixed Hessian of its own."""

import numpy as np

from prlmc_jax.fit.field.density import Density
from prlmc_jax.fit.field.elimination import Factor
from prlmc_jax.model.point import Point

_MULTIPLES = np.array([1, 0.3, 3, 0.05, 10, 0.005])  # of a step, as many as a round has room for


def descended(
    density: Density,
    nodes: np.ndarray,
    points: Point,
    laws: list[Factor],
    goals: np.ndarray,
    most_steps: int,
) -> Point:
    """Take Newton's steps in the `nodes`, with the lengths of Barzilai and Borwein (1988).

    A lane stops once its squared distance from the mode, by its own law, is within its goal.
    """
    points = Point(*(part.copy() for part in points))
    slopes, lengths = points.gradient[:, nodes], np.ones(len(laws))
    uphill = np.array([law.solve(slope) for law, slope in zip(laws, slopes, strict=True)])
    for _ in range(most_steps):
        lanes = np.flatnonzero(np.vecdot(slopes, uphill) > goals)
        if not len(lanes):
            break
        tried = np.outer(lengths[lanes], _MULTIPLES[: max(density.width // len(lanes), 1)])
        trials = np.repeat(points.position[lanes, None], tried.shape[1], axis=1)
        trials[..., nodes] -= tried[..., None] * uphill[lanes, None]
        found = density(np.concatenate(trials))
        by_lane = (np.split(part, len(lanes)) for part in found)
        for lane, own, *line in zip(lanes, tried, *by_lane, strict=True):
            best = _chosen(density, points.value[lane], Point(*line))
            if best is None:
                lengths[lane] = own.min() / 4
                continue
            for whole, part in zip(points, line, strict=True):
                whole[lane] = part[best]
            slope = points.gradient[lane, nodes]
            turned, change = laws[lane].solve(slope), slope - slopes[lane]
            ratio = -(change @ uphill[lane]) / (change @ (turned - uphill[lane]))
            lengths[lane] = own[best] * (min(ratio, 4) if ratio > 0 else 2)
            slopes[lane], uphill[lane] = slope, turned
    return points


def _chosen(density: Density, value: float, line: Point) -> int | None:
    """The first trial, unless another gains half as much again. None if they all rise."""
    gains = value - line.value
    gains[0] += abs(gains[0]) / 2 + density.rounding(value)
    gains[~np.isfinite(gains + line.gradient.sum(axis=1))] = -np.inf
    return int(gains.argmax()) if gains.max() >= 0 else None
