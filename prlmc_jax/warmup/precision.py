"""Measure how far rounding blurs the potential, whose differences the accept step compares."""

import numpy as np

from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.layout import epsilon
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, concatenated, evenly_taken

COARSE = 0.2
"""A spacing of log densities at which rounding causes about as many rejections as the step does.

In 32 bits that is a log density of 1.7 million, or a smaller one in which large terms cancel.
"""

_NUM_POINTS = 32  # so that their two moves fill a round of the usual width
_NUDGE = 32  # spacings of a number: enough to round each term anew, and too few to cross a jump


def round_off(evaluate: Evaluator, points: Point, widths: Array, rng: np.random.Generator) -> float:
    """The spacing of the potential's values near these typical points.

    Where large terms cancel, rounding either makes the potential noisy or makes it a staircase.
    Noise shows in a tiny move, and a stair in a longer one that rises too little. Neither can be
    mistaken for jumps that the density really has.
    """
    start = Point(*(evenly_taken(part, _NUM_POINTS) for part in points))
    # A parameter near zero is often added to a number of order one, unless its scale is tiny.
    sizes = np.maximum(abs(start.position), np.minimum(1000 * widths, 1))
    tiny = rng.uniform(-1, 1, sizes.shape) * sizes * _NUDGE * epsilon(sizes.dtype)
    uphill = widths**2 * start.gradient
    longer = np.nan_to_num(COARSE / 2 * uphill / np.vecdot(uphill, start.gradient)[:, None])

    twice = concatenated([start, start])
    end = evaluate(twice.position + np.vstack([tiny, longer]).astype(sizes.dtype))
    work = np.vecdot(end.gradient + twice.gradient, end.position - twice.position) / 2
    errors, shortfalls = np.split(np.nan_to_num(end.value - twice.value - work, posinf=0), 2)
    # Two values that are each rounded to a spacing s differ by s/√6. One wild point does not count.
    noise = np.sqrt(6 * np.mean(np.sort(errors**2)[:-1]))
    # A rise of half of `COARSE` stays on one stair of that height half the time. Terms that
    # are added after the large ones have cancelled still give some of it.
    flat = (abs(shortfalls / work[_NUM_POINTS:] + 0.75) < 0.5).sum() / (_NUM_POINTS + 1)
    return float(max(noise, COARSE / 2 / (1 - flat) if flat > 0.5 else 0))
