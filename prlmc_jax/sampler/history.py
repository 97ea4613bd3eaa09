"""A ring of recent points with their gradients, from which the frame and the bend are fitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.geometry import frame as frames
from prlmc_jax.model.anywhere import Array, for_rows, namespace, select
from prlmc_jax.model.batching import Point, Setup
from prlmc_jax.model.potential import rounding
from prlmc_jax.sampler.tuning import Tuning


class History(NamedTuple):
    """Leading axes are (row, chain, slot). A row is one round."""

    points: Point  # in the user's parameters, which no retuning changes
    rounds: Array  # when each was visited; 0 marks a place that is empty

    def ceiling(self, is_wanted: Array) -> Array:
        """A potential so far above these points' usual one that only a flung chain meets it."""
        xp, values = namespace(self, is_wanted), self.points.value
        middle = xp.sort(xp.where(is_wanted, values, np.inf).reshape(-1))[is_wanted.sum() // 2]
        return middle + 50 + 5 * self.points.position.shape[-1] + rounding(middle)

    def flat(self) -> Point:
        return Point(*(part.reshape(-1, *part.shape[3:]) for part in self.points))

    def in_frame(self, tuning: Tuning, is_wanted: Array) -> tuple[Point, Array]:
        """The points in the frame, and a weight of 1 or 0 for each. Those with none are zero."""
        xp, frame = namespace(self, tuning), tuning.frame

        def framed(points: Point) -> tuple[Point, Array]:
            bent = tuning.bend.pulled_back(points)
            x = frame.coordinates(bent.position)
            gradient = frame.finite_gradient(x, bent.gradient)
            is_usable = Point(x, bent.value, gradient).is_finite() & xp.isfinite(x).all(axis=1)
            found = Point(x, bent.value, xp.clip(gradient, -1e15, 1e15))
            zero = np.zeros((), x.dtype)
            return select(is_usable, found, Point(zero, zero, zero)), is_usable.astype(x.dtype)

        flat = self.flat()
        nothing = jax.tree.map(lambda part: xp.zeros(part.shape, part.dtype), (flat, flat.value))
        found = for_rows(is_wanted.reshape(-1), framed, flat, nothing)
        return jax.tree.map(lambda part: part.reshape(is_wanted.shape + part.shape[1:]), found)  # type: ignore[no-any-return]


def empty(setup: Setup, like: Array) -> History:
    xp, size = namespace(like), len(like)
    is_dense = frames.rank(size) == size
    count = max(2048, 8 * size) if is_dense else min(1024, max(64, 2**23 // size))
    # Neighbouring slots are much alike, so more are kept only when chains are few.
    slots = min(setup.num_midpoints, -(-count // 64 // setup.num_chains))
    shape = (max(count // (setup.num_chains * slots), 2), setup.num_chains, slots)
    position, gradient = (xp.zeros((*shape, size), like.dtype) for _ in range(2))
    return History(
        Point(position, xp.zeros(shape, like.dtype), gradient), xp.zeros(shape, np.int32)
    )


def record(
    history: History, row: jax.Array, rounds: jax.Array, model: Point, is_telling: jax.Array
) -> History:
    num_rows, num_chains, num_slots = history.rounds.shape
    stride = is_telling.shape[1] // num_slots
    kept = np.s_[:, : stride * num_slots : stride]
    by_chain = Point(*(part.reshape(num_chains, -1, *part.shape[1:]) for part in model))
    latest = History(by_chain, jnp.where(is_telling, rounds, 0))
    return jax.tree.map(  # type: ignore[no-any-return]
        lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new[kept], row % num_rows, 0),
        history,
        latest,
    )
