"""Measure how far rounding blurs the log density, whose differences the accept step compares."""

import math

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.engine.setup import Setup
from prlmc_jax.engine.snapshot import Snapshot, with_chains
from prlmc_jax.model.batching import in_rounds
from prlmc_jax.model.layout import epsilon
from prlmc_jax.runtime import streams
from prlmc_jax.runtime.anywhere import namespace

COARSE = 0.2
"""A spacing of log densities at which rounding causes about as many rejections as the step does.

In 32 bits that is a log density of 1.7 million, or a smaller one in which large terms cancel.
"""

_FEWEST_POINTS = 8  # A median of so few is rough, but one round of most widths holds them twice.
_NUDGE = 32  # spacings of a number: enough to round each term anew, and too few to cross a jump


def num_rounds(setup: Setup, snapshot: Snapshot) -> int:
    """What `measured` takes. It is needed only in 32 bits."""
    is_needed = snapshot.logdensities.dtype == np.float32
    return math.ceil(2 * _num_points(setup) / setup.width) if is_needed else 0


def measured(potential: Partial, setup: Setup, snapshot: Snapshot) -> Snapshot:
    """The snapshot with its `blur` measured.

    Where large terms cancel, rounding either makes the potential noisy or makes it a staircase.
    Noise shows in a tiny move, and a stair in a longer one that rises too little. Neither can be
    mistaken for jumps that the density really has.
    """
    xp, tuning, count = namespace(snapshot), snapshot.tuning, _num_points(setup)
    start, widths = with_chains(snapshot, count).points, tuning.widths()
    # A parameter near zero is often added to a number of order one, unless its scale is tiny.
    sizes = xp.maximum(abs(start.position), xp.minimum(1000 * widths, 1))
    tiny = streams.uniform(snapshot.key, streams.SEARCH, sizes.shape) * sizes
    tiny *= _NUDGE * epsilon(sizes.dtype)
    uphill = widths**2 * start.gradient
    longer = xp.nan_to_num(COARSE / 2 * uphill / (uphill * start.gradient).sum(1, keepdims=True))

    moves, twice = xp.concatenate([tiny, longer]), start.at(np.arange(2 * count) % count)
    end = in_rounds(potential, setup.batching, setup.width, twice.position + moves)
    rises, work = end.value - twice.value, ((end.gradient + twice.gradient) / 2 * moves).sum(axis=1)
    # A mean, since most moves may change nothing. An error counts in full only if an eighth of
    # the points have one as large, so that no one point can make it `COARSE`.
    errors = xp.nan_to_num(abs(rises - work)[:count], posinf=0)
    noise = xp.minimum(errors, xp.sort(errors)[-1 - count // 8].clip(min=0.5)).mean()
    # A rise of half of `COARSE` stays on one stair of that height half the time. Terms that
    # are added after the large ones have cancelled still give some of it.
    flat = (abs(rises / work - 0.25) < 0.5)[count:].sum(dtype=work.dtype) / (count + 1)
    stair = xp.where(flat > 0.5, COARSE / 2 / (1 - flat), 0)
    return snapshot._replace(
        tuning=tuning._replace(blur=xp.maximum(2 * noise, stair)),
        rounds=snapshot.rounds + num_rounds(setup, snapshot),
    )


def _num_points(setup: Setup) -> int:
    return max(setup.width // 2, _FEWEST_POINTS)
