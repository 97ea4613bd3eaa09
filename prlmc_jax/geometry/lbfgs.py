"""Descend towards a mode by L-BFGS, with a line search that fills the batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.geometry.frame import Frame, dot
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.potential import rounding

# A gradient in the frame is the distance to the mode, in standard deviations.
_AT_MODE = 0.3


class Point(NamedTuple):
    position: jax.Array
    value: jax.Array
    gradient: jax.Array


def evaluator(potential: Partial, batching: Batching, width: int) -> Callable[[jax.Array], Point]:
    """Evaluate any number of positions, in full rounds."""

    def evaluate(positions: jax.Array) -> Point:
        count, size = positions.shape
        padded = jnp.pad(positions, [(0, -count % width), (0, 0)], mode="edge")
        rounds = padded.reshape(-1, width, size)
        values, gradients = lax.map(lambda batch: batching.evaluate(potential, batch), rounds)
        return Point(positions, values.reshape(-1)[:count], gradients.reshape(-1, size)[:count])

    return evaluate


def descend(
    evaluate: Callable[[jax.Array], Point],
    frame: Frame,
    point: Point,
    most_steps: jax.Array,
    num_trials: int,
    low_enough: jax.Array | float = -np.inf,
    gain: jax.Array | float = 1.0,
) -> tuple[Point, jax.Array]:
    """L-BFGS in the frame's coordinates. It stops at a mode, or once the value is `low_enough`.

    The first step is `gain` times the gradient. Returns where it ends and its number of steps.
    """
    lbfgs = optax.scale_by_lbfgs(scale_init_precond=False)

    def has_arrived(point: Point) -> jax.Array:
        return is_at_mode(frame, point) | (point.value < low_enough)

    def step(carry: Any) -> Any:
        point, x, memory, steps, _ = carry
        gradient = gain * frame.gradient(point.gradient)
        uphill, memory = lbfgs.update(gradient, memory, x)
        uphill = jnp.where(dot(uphill, gradient) > 0, uphill, gradient)
        direction, lengths = _trial_steps(-uphill, num_trials)
        line = frame.displacement(direction)
        trials = evaluate(point.position + lengths[:, None] * line)
        choice, found = _first_minimum(point, trials, line)
        point = select(found, jax.tree.map(lambda part: part[choice], trials), point)
        arrived = ~found | has_arrived(point)
        return point, x + lengths[choice] * direction, memory, steps + 1, arrived

    origin = jnp.zeros_like(point.position)
    arrived = jnp.isfinite(point.value) & has_arrived(point)
    with jax.enable_x64(origin.dtype == jnp.float64):  # optax gives its weights the widest type.
        memory = lbfgs.init(origin)
    carry = (point, origin, memory, jnp.int32(0), arrived)
    point, _, _, steps, _ = lax.while_loop(lambda c: ~c[4] & (c[3] < most_steps), step, carry)
    return point, steps


def is_at_mode(frame: Frame, point: Point) -> jax.Array:
    return jnp.max(jnp.abs(frame.gradient(point.gradient))) < _AT_MODE


def is_finite(points: Point) -> jax.Array:
    return jnp.isfinite(points.value) & jnp.isfinite(points.gradient).all(axis=-1)


def select(condition: jax.Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _trial_steps(step: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """A direction, and rising lengths along it: close together near `step`, but reaching far."""
    step = jnp.nan_to_num(step, nan=0)
    largest = jnp.maximum(jnp.max(jnp.abs(step)), 1e-30)
    size = jnp.minimum(largest, 1e30)
    t = jnp.asarray((np.arange(count) - count // 2) / (count / 2), step.dtype)
    reach = jnp.where(t < 0, jnp.log(1e2 * jnp.maximum(size, 1)), 8.0)
    return step / largest, size * jnp.exp(t + reach * t**3)


def _first_minimum(start: Point, trials: Point, line: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The trial nearest the first minimum on the line, and whether it improves on the start.

    Slopes decide, because they keep their digits when the density has a large constant.
    """
    slopes = dot(trials.gradient, line / jnp.maximum(jnp.max(jnp.abs(line)), 1e-30))
    usable = is_finite(trials) & (trials.value <= start.value + rounding(start.value))
    falling = usable & (slopes < 0)
    index = jnp.arange(len(slopes), dtype=jnp.int32)
    turn = jnp.min(jnp.where(falling, len(slopes), index))
    near = usable & ((index == turn) | (index == turn - 1))
    return jnp.argmin(jnp.where(near, jnp.minimum(jnp.abs(slopes), 1e37), jnp.inf)), near.any()
