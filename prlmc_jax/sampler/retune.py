"""What a stage of rounds teaches: the next frame, the next step, and whether warm-up is over."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry.frame import Frame, dot
from prlmc_jax.model.batching import Setup
from prlmc_jax.model.potential import rounding
from prlmc_jax.sampler.round import Round, Tuning
from prlmc_jax.sampler.tally import Tally

FIRST_STEP = 0.4
LONGEST_STEP = 1.0
# Less friction crosses a wide direction faster, but drains the heat of the midpoints more slowly.
MOST_FRICTION, LEAST_FRICTION = 0.6, 0.25


class History(NamedTuple):
    """Samples from a stage, in the frame, with leading axes (round, sample)."""

    points: jax.Array
    gradients: jax.Array
    weights: jax.Array


def empty_history(setup: Setup, like: jax.Array) -> History:
    size = len(like)
    rows = max(1024, 8 * size) if frames.rank(size) == size else min(1024, max(128, 2**23 // size))
    per_round = setup.num_chains * _slots_recorded(setup)
    shape = (max(rows // per_round, 2), per_round)
    samples = jnp.zeros((*shape, size), like.dtype)
    return History(samples, samples, jnp.zeros(shape, like.dtype))


def record(history: History, setup: Setup, found: Round, progress: jax.Array) -> History:
    """Keep the head of each window, in the row for this `progress`, from 0 to 1, of the stage."""
    row = jnp.floor(progress * len(history.weights)).astype(jnp.int32)
    # The first quarter of a stage still remembers the last one's frame and step.
    weights = ((found.durations > 0) & (progress >= 0.25)).astype(progress.dtype)

    def written(old: jax.Array, new: jax.Array) -> jax.Array:
        return old.at[row].set(new[:, : _slots_recorded(setup)].reshape(old.shape[1:]))

    return History(*map(written, history, (found.points, found.gradients, weights)))


class Fit(NamedTuple):
    frame: Frame
    change: jax.Array  # the most that a coordinate's scale or center moved
    widest: jax.Array  # the largest standard deviation in the new frame: 1 for a Gaussian


def refit(frame: Frame, history: History, stage: Tally, warm: jax.Array) -> Fit:
    """The frame that fits a stage."""
    size = len(frame.center)
    x, gradients = history.points.reshape(-1, size), history.gradients.reshape(-1, size)
    weights = _without_outliers(history.weights.reshape(-1), gradients)
    x_mean, gradient_mean = dot(weights, x), dot(weights, gradients)
    x = (x - x_mean) * jnp.sqrt(weights)[:, None]
    gradients = (gradients - gradient_mean) * jnp.sqrt(weights)[:, None]
    # The ridge is the weight of the present frame, which after warm-up rests on earlier stages.
    ridge = 5 / jnp.maximum(stage.time, 1e-3) + 0.2 * warm.astype(stage.time.dtype)
    fit = functools.partial(
        frames.fisher_factor, ridge=ridge, is_bounded=100 * stage.exits > stage.slots
    )

    if frame.is_dense:
        factor = fit(x, gradients)
        fitted = frames.dense_times(frame, factor)
        growth = jnp.linalg.norm(factor, axis=1)
    else:
        # Half of the samples propose directions and the other half judge them, or noise would win.
        columns = frames.subspace(
            frame, jnp.concatenate([_main_axes(x[::2]), _main_axes(gradients[::2])])
        )
        factor = fit(dot(x[1::2], columns), dot(gradients[1::2], columns))
        stretched = frames.low_rank_times(frame, columns, factor, widest=jnp.inf)
        fitted = frames.rescaled(stretched, x, gradients, ridge)
        growth = fitted.scale / frame.scale
    # The gradient's mean is zero at equilibrium, so it is a control variate for the position's.
    shift = x_mean - gradient_mean / jnp.maximum(1, jnp.sum(gradients**2, axis=0))
    change = jnp.maximum(jnp.abs(jnp.log(growth)), jnp.abs(shift) / growth / 2)
    spread = jnp.linalg.norm(x, axis=0) / growth
    return Fit(fitted._replace(center=frame.position(shift)), change.max(), spread.max())


def retuned(tuning: Tuning, fit: Fit, stage: Tally, warm: jax.Array) -> Tuning:
    friction = jnp.clip(0.9 / fit.widest, LEAST_FRICTION, MOST_FRICTION)
    heat = stage.largest_heat() * tuning.friction / friction
    step_size = _next_step_size(tuning, heat, stage, warm)
    return tuning._replace(frame=fit.frame, step_size=step_size, friction=friction)


def _next_step_size(tuning: Tuning, heat: jax.Array, stage: Tally, warm: jax.Array) -> jax.Array:
    """Heat grows as the cube of the step, and the share of divergences at least as the step."""
    for_heat = jnp.cbrt(tuning.target_bias / heat)
    factor = jnp.minimum(for_heat, 1 / _roughness(stage))
    # One calm stage may have missed a stiff region, so kept draws lengthen the step slowly.
    factor = jnp.where(warm & (factor > 1), jnp.sqrt(factor), factor)
    # No step is short enough for a funnel. This floor lets its run end, with a warning.
    shortest = 0.01 * jnp.cbrt(tuning.target_bias / 0.02)
    return jnp.clip(tuning.step_size * jnp.clip(factor, 0.4, 2), shortest, LONGEST_STEP)


def is_over(tuning: Tuning, stage: Tally, change: jax.Array, logdensities: jax.Array) -> jax.Array:
    """Whether a stage shows the chains at equilibrium, with a step that is short enough.

    Tuning goes on afterwards, so the frame need only be near. A longer stage is itself a burn-in,
    and is allowed a larger change.
    """
    time = stage.time / len(logdensities)
    long_enough = (time > 4) & (stage.time > 64)
    still = change < jnp.minimum(jnp.sqrt(time) / 8, 0.7)
    # A chain that is still sliding down a steep wall shows in divergences, and not in heat.
    calm = (stage.largest_heat() < 2 * tuning.target_bias) & (_roughness(stage) < 2)
    return long_enough & still & calm & ~_has_straggler(logdensities, len(tuning.frame.center))


def _has_straggler(logdensities: jax.Array, size: int) -> jax.Array:
    """Whether a chain is still far below the others, which sums over all of them can hide."""
    ordered = jnp.sort(logdensities)
    middle = ordered[len(ordered) // 2]
    # On a Gaussian, the log densities of two chains differ by about the root of the size.
    usual = jnp.maximum(ordered[-1] - middle, size**0.5)
    return middle - ordered[0] > 5 + 3 * usual + rounding(middle)


def _roughness(stage: Tally) -> jax.Array:
    """Divergences, as a multiple of what is acceptable: 0.5% of slots, or 5% at a bound."""
    weighted = 200 * (stage.divergences - stage.exits) + 20 * stage.exits
    return weighted.astype(stage.time.dtype) / jnp.maximum(stage.slots, 1).astype(stage.time.dtype)


def _slots_recorded(setup: Setup) -> int:
    """Neighbouring slots are much alike, so more than one is kept only when chains are few."""
    return min(setup.num_midpoints, -(-16 // setup.num_chains))


def _without_outliers(weights: jax.Array, gradients: jax.Array) -> jax.Array:
    """Weights that sum to one, lowered so that no huge gradient can set the frame alone."""
    squares = jnp.sum(gradients**2, axis=1)
    total = jnp.maximum(weights.sum(), 1)
    typical = jnp.exp(dot(weights, jnp.log(squares + 1)) / total)
    weights = weights * jnp.minimum(1, 10 * typical / (squares + 1))
    return weights / jnp.maximum(weights.sum(), 1e-30)


def _main_axes(rows: jax.Array) -> jax.Array:
    _, mixtures = jnp.linalg.eigh(dot(rows, rows.T))
    return dot(mixtures[:, -(frames.LOW_RANK // 2) :].T, rows)
