"""Measure how far rounding blurs the log density, whose differences the accept step compares."""

import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model import streams
from prlmc_jax.model.anywhere import Array, namespace
from prlmc_jax.model.batching import Setup, in_batches
from prlmc_jax.model.layout import epsilon
from prlmc_jax.sampler.snapshot import Snapshot
from prlmc_jax.sampler.tuning import Kernel

COARSE = 0.2
"""A spacing of log densities at which rounding causes about as many rejections as the step does.

In 32 bits that is a log density of 1.7 million, or a smaller one in which large terms cancel.
"""

_PAIRS = 8  # The median of so few is rough, but one round of most widths holds them.
_NUDGE = 32  # spacings of a number: enough to round each term anew, and too few to cross a jump


def num_rounds(setup: Setup, snapshot: Snapshot) -> int:
    """What `measured` takes. It is needed once, by a window in 32 bits that is to hand over."""
    is_needed = snapshot.tuning.kernel is not Kernel.PICARD and not setup.exact
    return -(-2 * _num_pairs(setup) // setup.width) * (is_needed and _is_single(snapshot))


def measured(potential: Partial, setup: Setup, snapshot: Snapshot) -> Snapshot:
    """The snapshot with its `blur`, and with the window left to draw if that is too coarse.

    Between two points that are all but equal, what the gradient does not explain is rounding.
    """
    xp, tuning, count = namespace(snapshot), snapshot.tuning, _num_pairs(setup)
    centers = snapshot.positions[np.arange(count) % setup.num_chains]
    # A parameter near zero is often added to a number of order one, unless its scale is tiny.
    sizes = xp.maximum(abs(centers), xp.minimum(1000 * tuning.widths(), 1))
    nudges = streams.uniform(snapshot.key, streams.SEARCH, centers.shape) * sizes
    nudges *= _NUDGE * epsilon(centers.dtype)
    found = in_batches(potential, setup, xp.concatenate([centers + nudges, centers - nudges]))
    above, below = found.at(np.s_[:count]), found.at(np.s_[count:])
    work = ((above.gradient + below.gradient) * nudges).sum(axis=1)
    misses = xp.nan_to_num(abs(above.value - below.value - work), posinf=0)
    snapshot = snapshot._replace(
        blur=2 * xp.median(misses), rounds=snapshot.rounds + num_rounds(setup, snapshot)
    )
    is_exact = (snapshot.grain <= COARSE) | (tuning.kernel is Kernel.EXACT)
    return snapshot._replace(tuning=tuning._replace(is_exact=is_exact))


def _num_pairs(setup: Setup) -> int:
    return max(setup.width // 2, _PAIRS)


def _is_single(snapshot: Snapshot) -> Array:
    return snapshot.logdensities.dtype == np.float32
