"""A tuning of fixed shape, for a trace that cannot wait to see what warm-up learns."""

import dataclasses

import jax
import numpy as np

from prlmc_jax.sampler.tuning import Tuning
from prlmc_jax.transport import affine
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.bend import Bend
from prlmc_jax.transport.mixture import MOST_MODES, Mixture
from prlmc_jax.transport.triangular import GENERATIONS

_LARGE = 256  # coordinates, beyond which there is room for only two modes


def fits(tuning: Tuning) -> bool:
    """Whether its modes are few enough, and have no other layer than an affine one and a bend."""
    maps, size = tuning.mixture.maps, len(tuning.hottest)
    is_plain = all([*map(type, each.nonlinear.layers)] in ([], [Bend]) for each in maps)
    return is_plain and len(maps) <= _room(size)


def padded(tuning: Tuning) -> Tuning:
    """One that `fits`, with its maps in a stack. Any other loses what there is no room for."""
    like, count = tuning.hottest, _room(len(tuning.hottest))
    straight = Bend.affine(0 * like, np.ones_like(like))

    def with_bend(transport: Composed) -> Composed:
        first, bend, *_ = *transport.layers, straight
        if not isinstance(bend, Bend) or len(transport.layers) > 2:
            first, bend = affine.unit(like), straight
        deepest = dataclasses.replace(bend.triangular, depth=GENERATIONS - 1)
        return Composed((first, bend._replace(triangular=deepest)))

    maps = [*map(with_bend, tuning.mixture.maps)]
    stack = jax.tree.map(lambda *parts: np.stack(parts), *(maps * count)[:count])
    weights = np.append(tuning.mixture.weights, np.zeros(count, like.dtype))[:count]
    mixture = Mixture(stack, weights / weights.sum())
    return tuning._replace(mixture=mixture, step_sizes=np.resize(tuning.step_sizes, count))


def _room(size: int) -> int:
    return MOST_MODES if size <= _LARGE else 2
