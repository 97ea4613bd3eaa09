"""Find a first frame: climb towards the mode, and measure the curvature on the way.

The search alternates a descent and a survey, which takes the Hessian as differences of gradients
and so needs no second derivative. The mode of a hierarchical model can lie far from its mass. So
the search keeps not the highest point but the one with the most mass around it, by Laplace's
approximation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry.frame import Frame, dot
from prlmc_jax.geometry.lbfgs import Point, descend, evaluator, is_at_mode, is_finite, select
from prlmc_jax.model.batching import Setup
from prlmc_jax.model.layout import epsilon
from prlmc_jax.model.potential import rounding

_MOST_SURVEYS = 40
_MOST_IDLE = 12  # surveys at one place: enough for a flat direction to run away
_FEWEST_TRIALS = 16
_LEGS, _STEPS_PER_LEG = 8, 4  # Each leg forgets the curvature of a wall that it has left behind.
_PROBE = 0.25  # The step of a difference, in the frame: long enough to beat rounding and kinks.
_WALL = 100.0  # The curvature assumed along a probe that finds no finite density.


class Search(NamedTuple):
    point: Point
    frame: Frame
    best: Frame
    best_value: jax.Array
    best_mass: jax.Array
    setbacks: jax.Array
    idle: jax.Array
    surveys: jax.Array
    rounds: jax.Array
    done: jax.Array


def search(
    key: jax.Array, potential: Partial, setup: Setup, start: jax.Array, max_rounds: jax.Array
) -> tuple[Frame, jax.Array, jax.Array]:
    """Return a frame, the potential at its center and the rounds spent.

    The potential is infinite if the start's density or gradient is not finite.
    """
    evaluate = evaluator(potential, setup.batching, setup.width)
    num_trials = _rounded_up(_FEWEST_TRIALS, setup.width)
    line_rounds = num_trials // setup.width
    survey_rounds = _survey_rounds(len(start), setup.width)
    most_steps = 2 + 2 * survey_rounds // line_rounds

    def iterate(state: Search) -> Search:
        # The first descent has no gradient yet, and only evaluates the start.
        steps = jnp.where(state.surveys == 0, 1, most_steps)
        steps = jnp.minimum(steps, (max_rounds - state.rounds - survey_rounds) // line_rounds)
        point, steps = descend(evaluate, state.frame, state.point, steps, num_trials)
        travel = jnp.max(jnp.abs(state.frame.coordinates(point.position)))
        before = _resolvable(state.frame._replace(center=point.position))
        is_idle = (state.surveys > 0) & (travel < 1e-3)
        # A slope that cannot be descended ends at a bound, and itself sets the width there.
        slope = jnp.where(is_idle, point.gradient, 0)
        survey_key = jax.random.fold_in(key, state.surveys)
        frame, widths = _survey(survey_key, evaluate, before, point, slope, setup)
        state = state._replace(idle=jnp.where(is_idle, state.idle + 1, 0))
        state = _judged(state, point, before, frame, widths)
        rounds = state.rounds + steps * line_rounds + survey_rounds
        return state._replace(surveys=state.surveys + 1, rounds=rounds)

    def goes_on(state: Search) -> jax.Array:
        affordable = state.rounds + line_rounds + survey_rounds <= max_rounds
        return ~state.done & (state.surveys < _MOST_SURVEYS) & affordable

    frame, zero = frames.unit(key, start), jnp.int32(0)
    unknown = jnp.full((), jnp.inf, start.dtype)
    point = Point(start, unknown, jnp.zeros_like(start))
    state = Search(point, frame, frame, unknown, -unknown, zero, zero, zero, zero, jnp.array(False))
    state = lax.while_loop(goes_on, iterate, state)
    return state.best, state.best_value, state.rounds


def approach(
    potential: Partial,
    setup: Setup,
    frame: Frame,
    center_value: jax.Array,
    starts: jax.Array,
    max_rounds: jax.Array,
) -> tuple[Point, jax.Array]:
    """Bring each chain's own start down to a plausible level, or to its nearest mode.

    Also returns the rounds spent.
    """
    plausible = center_value + starts.shape[1] + 5  # A Gaussian's draws lie about p/2 above.
    evaluate = evaluator(potential, setup.batching, setup.num_midpoints)
    num_trials = _rounded_up(_FEWEST_TRIALS, setup.num_midpoints)
    line_rounds = num_trials // setup.num_midpoints
    most_steps = (max_rounds - 1) // line_rounds

    def walk(start: jax.Array) -> tuple[Point, jax.Array]:
        point = jax.tree.map(lambda part: part[0], evaluate(start[None]))
        allowed = jnp.where(is_finite(point), most_steps, 0)

        def leg(_: jax.Array, carry: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
            point, taken = carry
            steps = jnp.minimum(_STEPS_PER_LEG, allowed - taken)
            # The first step is as long as the way to the center, however steep the slope is.
            gain = _reach(frame.coordinates(point.position)) / _reach(
                frame.gradient(point.gradient)
            )
            point, steps = descend(evaluate, frame, point, steps, num_trials, plausible, gain)
            return point, taken + steps

        point = point._replace(value=jnp.where(is_finite(point), point.value, jnp.inf))
        return lax.fori_loop(0, _LEGS, leg, (point, jnp.int32(0)))  # type: ignore[no-any-return]

    points, steps = jax.vmap(walk)(starts)
    return points, 1 + steps.max() * line_rounds


def has_run_away(frame: Frame, logdensity: jax.Array) -> jax.Array:
    """Whether the frame has grown so wide, or the density so high, that the target is improper."""
    return ~(frame.scale.max() <= 1e15) | (logdensity.max() > 1e30)


def _judged(state: Search, point: Point, before: Frame, frame: Frame, widths: jax.Array) -> Search:
    """Keep the better of the new frame and the best so far, and decide whether to stop."""
    # Only widths that a probe has reached count towards the mass.
    mass = before.log_volume() + jnp.log(jnp.minimum(widths, 1)).sum() - point.value
    noise = rounding(point.value)
    same_place = point.value > state.best_value - 1 - noise
    better = jnp.isfinite(point.value) & (same_place | (mass > state.best_mass - noise))
    setbacks = jnp.where(better, 0, state.setbacks + 1)
    converged = is_at_mode(frame, point) & (jnp.abs(jnp.log(widths)).max() < 0.5)
    best, best_value, best_mass = select(
        better, (frame, point.value, mass), (state.best, state.best_value, state.best_mass)
    )
    futile = (setbacks >= 2) | (state.idle >= _MOST_IDLE) | ~jnp.isfinite(point.value)
    return state._replace(
        point=point,
        frame=frame,
        best=best,
        best_value=best_value,
        best_mass=best_mass,
        setbacks=setbacks,
        done=converged | futile | has_run_away(frame, -point.value),
    )


def _survey(
    key: jax.Array,
    evaluate: Callable[[jax.Array], Point],
    frame: Frame,
    point: Point,
    slope: jax.Array,
    setup: Setup,
) -> tuple[Frame, jax.Array]:
    """Fit the frame to the curvature at its center. Also returns the factors by which it grew.

    The outer product of `slope` is added to the Hessian.
    """
    size, dtype = len(frame.center), frame.center.dtype

    def curvature(frame: Frame, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        probes = evaluate(frame.position(_PROBE * rows))
        products = frame.gradient(probes.gradient - point.gradient) / _PROBE
        products += jnp.outer(dot(rows, frame.gradient(slope)), frame.gradient(slope))
        finite = (jnp.isfinite(probes.value) & jnp.isfinite(products).all(axis=1))[:, None]
        return jnp.where(finite, jnp.clip(products, -1e30, 1e30), _WALL * rows), finite

    if frame.is_dense:
        # Spare room in the batch probes the axes from the other side too.
        row = np.arange(_rounded_up(size, setup.width))
        sides = (1 - 2 * (row // size % 2)).astype(dtype)
        axes = sides[:, None] * jax.nn.one_hot(row % size, size, dtype=dtype)
        products, finite = curvature(frame, axes)
        weights = axes * jnp.maximum(finite.astype(dtype), 1e-6)
        factor = frames.hessian_factor(dot((weights / jnp.abs(weights).sum(axis=0)).T, products))
        return frames.dense_times(frame, factor), jnp.linalg.norm(factor, axis=0)

    signs = (
        2 * jax.random.bernoulli(key, dtype.type(0.5), (frames.LOW_RANK, size)).astype(dtype) - 1
    )
    scaled = frames.rescaled(frame, signs, curvature(frame, signs)[0], 1e-3)
    # One step of block Lanczos: the Hessian's image of the basis points to stiffer directions.
    known, _ = curvature(scaled, scaled.basis.T)
    columns = frames.subspace(scaled, known)
    added, _ = curvature(scaled, columns.T[len(known) :])
    factor = frames.hessian_factor(dot(jnp.concatenate([known, added]), columns))
    widths = jnp.concatenate([scaled.scale / frame.scale, jnp.linalg.norm(factor, axis=0)])
    # Little curvature here only shows that the diagonal is still too narrow.
    return frames.low_rank_times(scaled, columns, factor, widest=1), widths


def _survey_rounds(size: int, width: int) -> int:
    if frames.rank(size) == size:
        return _rounded_up(size, width) // width
    return 3 * _rounded_up(frames.LOW_RANK, width) // width


def _resolvable(frame: Frame) -> Frame:
    """Widen the frame where a probe would be lost in the rounding of its center."""
    least = 16 * epsilon(frame.center.dtype) * jnp.abs(frame.center)
    return frame._replace(scale=jnp.maximum(frame.scale, least))


def _reach(vector: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.abs(vector).max(), 1)


def _rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
