"""A ring of recent points with their gradients, from which the frame and the bend are fitted.

Each kernel fills it in rows, one for each round, with a few slots of every chain.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.engine.kernel import Kernel
from prlmc_jax.engine.setup import Setup
from prlmc_jax.engine.snapshot import dealt
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Point
from prlmc_jax.model.potential import rounding
from prlmc_jax.runtime.anywhere import Array, constant, for_rows, integer, namespace, select
from prlmc_jax.transport.frame import Frame


class History(NamedTuple):
    """Arrays lead with points."""

    points: Point  # as the bend takes them, which no retuning changes
    rounds: Array  # when each was visited; 0 marks a place that is empty

    def ceiling(self, is_wanted: Array) -> Array:
        """A potential so far above these points' usual one that only a flung chain meets it."""
        xp, values = namespace(self, is_wanted), self.points.value
        middle = xp.sort(xp.where(is_wanted, values, np.inf))[is_wanted.sum() // 2]
        return middle + 50 + 5 * self.points.position.shape[-1] + rounding(middle)

    def in_frame(self, tuning: Tuning, is_wanted: Array) -> tuple[Point, Array]:
        """The points in the frame, and a weight of 1 or 0 for each. Those with none are zero."""
        xp, frame = namespace(self, tuning), tuning.frame

        def framed(points: Point) -> tuple[Point, Array]:
            bent = tuning.bend.pulled_back(points)
            x = frame.coordinates(bent.position)
            gradient = frame.finite_gradient(x, bent.gradient)
            is_usable = Point(x, bent.value, gradient).is_finite() & xp.isfinite(x).all(axis=1)
            found = Point(x, bent.value, xp.clip(gradient, -1e15, 1e15))
            zero = constant(0, x.dtype)
            return select(is_usable, found, Point(zero, zero, zero)), is_usable.astype(x.dtype)

        like = self.points, self.points.value
        nothing = jax.tree.map(lambda part: xp.zeros(part.shape, part.dtype), like)
        return for_rows(is_wanted, framed, self.points, nothing)


class Owners(NamedTuple):
    """Which chain visited each point of the history, while one kernel or the other is running."""

    setup: Setup
    is_exact: Array
    like: Frame

    @property
    def num_chains(self) -> Array:
        return self.setup.running(self.is_exact, lambda kernel: integer(kernel.num_chains))

    def chains(self) -> Array:
        """For each point, its chain among the kernel's own."""
        return self.setup.running(self.is_exact, self._chains)

    def order(self) -> Array:
        """The points chain by chain, and each chain's in the order of their rows."""
        return self.setup.running(
            self.is_exact, lambda kernel: self._chains(kernel).argsort(stable=True).astype(np.int32)
        )

    def by_chain(self, reduction: str, values: Array) -> Array:
        """For each of the setup's chains, the "sum", "min" or "any" of its points' values."""

        def reduced(kernel: Kernel) -> Array:
            shape = _shape(kernel, self.like)
            rows = values[: math.prod(shape)].reshape(*shape, *values.shape[1:])
            return dealt(getattr(rows, reduction)(axis=(0, 2)), self.setup.num_chains)

        return self.setup.running(self.is_exact, reduced)

    def by_point(self, values: Array) -> Array:
        """For each point, the value that its chain has among the setup's."""
        return values[self.chains() * (self.setup.num_chains // self.num_chains)]

    def _chains(self, kernel: Kernel) -> Array:
        _, num_chains, num_slots = _shape(kernel, self.like)
        places = np.arange(_capacity(self.setup, self.like))
        return constant(places // num_slots % num_chains, np.int32)


def empty(setup: Setup, frame: Frame) -> History:
    xp, like, count = namespace(frame.center), frame.center, _capacity(setup, frame)
    position, gradient = (xp.zeros((count, len(like)), like.dtype) for _ in range(2))
    return History(
        Point(position, xp.zeros(count, like.dtype), gradient), xp.zeros(count, np.int32)
    )


def row_of(kernel: Kernel, frame: Frame, first_round: Array, length: Array, rounds: Array) -> Array:
    """Where a round goes. A stage with more rounds than there are rows leaves an even sample."""
    num_rows = _shape(kernel, frame)[0]
    stride = 1 + (length - 1) // num_rows
    return (first_round + (rounds - first_round) // stride) % num_rows


def with_round(
    history: History, kernel: Kernel, frame: Frame, row: Array, new: History, is_wanted: Array
) -> History:
    """With one round's `new` points in a row. Their `rounds` have axes (chain, slot)."""
    _, num_chains, num_slots = _shape(kernel, frame)
    stride, count = kernel.num_slots // num_slots, num_chains * num_slots

    def written(old: jax.Array, new: jax.Array) -> jax.Array:
        by_chain = new.reshape(num_chains, -1, *old.shape[1:])
        new = by_chain[:, : stride * num_slots : stride].reshape(count, *old.shape[1:])
        new = jnp.where(is_wanted, new, jax.lax.dynamic_slice_in_dim(old, row * count, count))
        return jax.lax.dynamic_update_slice_in_dim(old, new, row * count, 0)

    return jax.tree.map(written, history, new)


def _capacity(setup: Setup, frame: Frame) -> int:
    return max(math.prod(_shape(kernel, frame)) for kernel in setup.kernels)


def _shape(kernel: Kernel, frame: Frame) -> tuple[int, int, int]:
    """The rows, chains and slots that a kernel keeps."""
    size = len(frame.center)
    count = max(2048, 8 * size) if frame.is_dense else min(1024, max(64, 2**23 // size))
    # Neighbouring slots are much alike, so more are kept only when chains are few.
    slots = min(kernel.num_slots, -(-count // 64 // kernel.num_chains))
    return max(count // (kernel.num_chains * slots), 2), kernel.num_chains, slots
