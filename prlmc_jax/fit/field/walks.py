"""Walk out along each hyperparameter, to the knots at which the field's law is tabulated."""

from typing import Any, TypeAlias

import numpy as np
import scipy.interpolate

from prlmc_jax.fit.field.conditional import ROUGH, Conditional, Split
from prlmc_jax.fit.field.marginal import Peak
from prlmc_jax.transport.interpolation import Splines, Tails

# A walk ends this many nats down and this many standard deviations out, which for a scale that may
# be zero is far. Further still, the tables go on in straight lines, as the logs of spreads do.
_DEPTH, _REACH = 8.0, 4.0
_DEEPEST = 20.0  # Even a correlation with another hyperparameter seldom makes up for more.
_LONGEST_STEP, _GROWTH = 0.8, 1.2  # A variance then changes fivefold between the first knots.
_MOST_STEPS, MOST_HESSIANS = 7, 3  # on each side, and for each knot

Walk: TypeAlias = dict[float, Conditional]
"""The knots of one hyperparameter, by their offset from the center."""


def walked(split: Split, peak: Peak) -> list[Walk]:
    center, count, is_additive = peak.center, len(peak.sds), peak.is_additive
    walks: list[Walk] = [{0.0: center} for _ in range(count)]
    ends = [(axis, side, 0.0) for axis in range(count) for side in (-1, 1)]
    for number in range(_MOST_STEPS):
        if not ends:
            break
        steps = np.minimum(1.1 * _REACH * peak.sds, _LONGEST_STEP) * _GROWTH**number
        guides = [walks[axis][offset] for axis, _, offset in ends]
        moves = [side * np.diag(steps)[[axis]] for axis, side, _ in ends]
        found = split.settled(
            np.vstack([*map(split.moved, guides, moves)]), guides, MOST_HESSIANS, ROUGH
        )
        reached, ends = zip(ends, found, strict=True), []
        for (axis, side, last), knot in reached:
            if knot.value < np.inf:
                offset = last + side * steps[axis]
                walks[axis][offset] = knot
                is_inside = abs(offset) < _REACH * peak.sds[axis]
                # With other scales making up for it, one that is added may go to zero after all.
                is_tail = is_additive and knot.law.log_volume() < center.law.log_volume()
                if is_tail or knot.value < center.value + (_DEEPEST if is_inside else _DEPTH):
                    ends.append((axis, side, offset))
    for walk, spacing, above in zip(walks, peak.spacing, peak.above, strict=True):
        if len(walk) == 1:
            walk[spacing] = above
    return [dict(sorted(walk.items())) for walk in walks]


def dead_ends(walks: list[Walk]) -> list[Conditional]:
    """The last knots of walks that found no further mode while they were still among the mass."""
    ends = ((walk[0], walk[end(walk)]) for walk in walks for end in (min, max))
    return [last for center, last in ends if last.value < center.value + _DEPTH / 2]


def tails(walks: list[Walk], sds: np.ndarray) -> Tails:
    """Those under which each walk ends where a Gaussian with that sd would be as far down."""

    def rate(walk: Walk, sd: float, end: float) -> float:
        gaussian = sd * np.sqrt(2 * max(walk[end].value - walk[0].value, _DEPTH / 2))
        return float(max(abs(end) - gaussian, 0) / gaussian**2)

    pairs = list(zip(walks, sds, strict=True))
    rates: Any = np.array([[rate(w, sd, end(w)) for w, sd in pairs] for end in (min, max)])
    return Tails(*rates)


def splines(walks: list[Walk]) -> Splines:
    """Hermite's cubics, which read only nearby knots: far ones may be a million times larger."""
    count = max(map(len, walks), default=1)
    knots: Any = np.full((len(walks), count), np.inf)
    pieces: Any = np.zeros((len(walks), count + 1, 4, count))
    for axis, walk in enumerate(walks):
        offsets, size = np.array(list(walk)), len(walk)
        values = np.eye(size, count)
        slopes = np.gradient(values, offsets, axis=0, edge_order=2 if size > 2 else 1)
        cubics = scipy.interpolate.CubicHermiteSpline(offsets, values, slopes).c
        knots[axis, :size] = offsets
        pieces[axis, 1:size] = cubics[::-1].swapaxes(0, 1)
        pieces[axis, 0, :2] = values[0], slopes[0]
        pieces[axis, size, :2] = values[-1], slopes[-1]
    return Splines(knots, pieces)
