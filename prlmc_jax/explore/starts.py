"""The first round of a search."""

import numpy as np

from prlmc_jax.explore.laplace import LEAD
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array

SCATTER = 2.0
"""The range of Stan's and NumPyro's starts."""

SMALLEST_HIERARCHY = 8  # coordinates


class BadStart(Exception):
    """The density is not finite at a start, or its gradient is not anywhere near."""


def num_descents(size: int, width: int) -> int:
    """Half of a round, as far as their memory allows."""
    return max(min(max(width // 2, 16), 64, 2**16 // size), 2)


def first_round(probe: Probe, starts: Array, are_free: bool) -> tuple[Point, Descents]:
    """The point to climb from, and descents from all the starts and from others around them.

    With an unscaled predictor, the density is absurd at all but tiny weights. So the rest of the
    round lies on the way from the first start to the origin.
    """
    count = max(num_descents(starts.shape[1], probe.width) - len(starts), 0)
    # Every other one is around the user's start, and the rest are around the origin.
    middles = starts[0] * (np.arange(count) % 2 == 0)[:, None]
    rows = np.vstack([starts, middles + _scattered(probe, count, starts[0])])
    shrunk = np.append(np.geomspace(0.3, 1e-9, 15), 0).astype(rows.dtype)[:, None] * starts[0]
    found = probe(np.vstack([rows, shrunk]))
    values = np.where(found.is_finite(), found.value, np.inf)
    is_inside = np.isfinite(found.value[: len(starts)]).all()
    if values.min() == np.inf or not (are_free or is_inside):
        raise BadStart
    is_absurd = values[0] > values.min() + LEAD * starts.shape[1]
    usable = found.at(np.flatnonzero(values[: len(rows)] < np.inf))
    return found.at(values.argmin() if is_absurd else 0), Descents.first(usable, np.positive)


def _scattered(probe: Probe, count: int, like: Array) -> Array:
    """Rows about the origin. In half of them, neighbouring coordinates are alike.

    The effects of a hierarchy lie side by side, or in a few columns, and must all choose one basin.
    """
    rows, index = SCATTER * probe.uniform(count, like), np.arange(len(like))
    for row in rows[count // 2 :] if len(like) > SMALLEST_HIERARCHY else ():
        parts, columns = probe.rng.integers(1, 4), probe.rng.choice([1, 1, 2, 3])
        blocks = index * parts // len(like) * columns + index % columns
        row[:] = 0.9 * row[blocks] + 0.1 * row
    return rows
