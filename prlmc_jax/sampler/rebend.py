"""Try a new bend on the history, and take it if it helps on chains that the fit has not seen."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.geometry import bending, misfit
from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry.bend import Bend
from prlmc_jax.model.anywhere import Array, namespace, select, when, while_loop
from prlmc_jax.model.batching import Point
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.tuning import Tuning

_BETTER = 0.8  # times the old misfit: a smaller gain may be chance, and does not repay a restart
_POOR = 0.08  # a misfit for each coordinate, at which the parents may be the wrong ones
_LONGEST_RESTART = 0.8  # the step after a new bend, whose edges have yet to be explored


class Look(NamedTuple):
    """The points on which a review may try a new bend, and their weights.

    First come those to fit, chain by chain, and then half as many that are held out. A model that
    is too large for a bend has None.
    """

    is_due: Array
    points: Point | None
    weights: Array


def no_look(tuning: Tuning) -> Look:
    (size,), dtype = tuning.frame.center.shape, tuning.frame.center.dtype
    if size > bending.LARGEST:
        return Look(np.False_, None, None)
    rows = namespace(tuning).zeros((3 * bending.num_points(size) // 2, size), dtype)
    return Look(np.False_, Point(rows, rows[:, 0], rows), rows[:, 0])


def has_enough(is_wanted: Array, size: int) -> Array:
    """Whether these points of the history can support a fit."""
    return is_wanted.sum() >= min(150 + 2 * min(size, 128), is_wanted.size // 4)


def attempted(tuning: Tuning, look: Look) -> tuple[Tuning, Array]:
    """The tuning with a new bend and a frame and step to suit, if that is better; and whether."""
    (_, points, weights), size = look, len(tuning.frame.center)
    if points is None:
        return tuning, np.False_
    xp, count = namespace(tuning, look), bending.num_points(size)
    is_fitted = (xp.arange(len(weights), dtype=np.int32) < count).astype(weights.dtype)

    def through(bend: Bend, weights: Array) -> tuple[Point, Array, misfit.Residual]:
        """The points under a bend. One that it cannot map makes the residual NaN."""
        bent = bend.pulled_back(points)
        return bent, *misfit.tempered(bent.position.T, bent.gradient.T, weights)

    def judged(bend: Bend) -> Array:
        found = through(bend, is_fitted)[2].typical(1 - is_fitted)
        return xp.where(found >= 0, found, np.inf)

    def attempt(carry: tuple[Bend, Array, Array]) -> tuple[Bend, Array, Array]:
        best, least, attempts = carry
        start = tuning.bend._replace(is_used=tuning.bend.is_used & (attempts == 0))
        bend = bending.fit(points.at(np.s_[:count]), start)
        found = judged(bend)
        return *select(found < least, (bend, found), (best, least)), attempts + 1

    def goes_on(carry: tuple[Bend, Array, Array]) -> Array:
        """The first fit goes on from the present bend. If that stays poor, a second is afresh."""
        _, least, attempts = carry
        return (attempts == 0) | ((attempts == 1) & tuning.bend.is_used & (least > _POOR * size))

    before = judged(tuning.bend)
    bend, after, _ = while_loop(goes_on, attempt, (tuning.bend, before, np.int32(0)))

    def take(tuning: Tuning) -> Tuning:
        bent, tempered, _ = through(bend, weights)
        frame = frames.fitted(tuning.frame, bent.position, bent.gradient, tempered)
        # Heat is in proportion to the misfit, and to the cube of the step.
        longer = xp.minimum(tuning.step_size * xp.cbrt(before / after), _LONGEST_RESTART)
        step_size = xp.maximum(tuning.step_size, longer)
        is_sound = xp.isfinite(frame.log_volume())
        return select(
            is_sound, tuning._replace(bend=bend, frame=frame, step_size=step_size), tuning
        )

    is_better = after < _BETTER * before
    return when(is_better, take, tuning), is_better


def look(tuning: Tuning, history: History, is_wanted: Array) -> Look:
    """A look at these points of the history."""
    xp, count = namespace(tuning, history), bending.num_points(len(tuning.frame.center))
    # A chain that has been flung out of the target's mass says nothing of its shape.
    is_wanted = is_wanted & (history.points.value < history.ceiling(is_wanted))
    is_wanted &= history.points.is_finite()
    framed, weights = history.in_frame(tuning, is_wanted)
    # The few points at the edge of what the present bend straightens have the most to teach.
    excess = misfit.excess(((framed.gradient - framed.position) ** 2).sum(axis=-1), weights)
    emphasis = weights * xp.clip(xp.nan_to_num(excess), 1, misfit.WILD) ** 0.5
    is_held_out = _held_out(history)
    parts = (emphasis * ~is_held_out, count), (emphasis * is_held_out, count // 2)
    rows = xp.concatenate([_resampled(*part) for part in parts])
    return Look(np.True_, history.flat().at(rows), 1 / emphasis.reshape(-1)[rows])


def _held_out(history: History) -> Array:
    """A quarter of the chains, or of the time if chains are few."""
    rounds = history.rounds
    chains = namespace(rounds).arange(rounds.shape[1])[:, None] + 0 * rounds
    return (chains if rounds.shape[1] >= 4 else rounds // 8) % 4 == 0


def _resampled(weights: Array, count: int) -> Array:
    """`count` rows of the flat history, chain by chain, spread evenly over the weights' sum."""
    xp = namespace(weights)
    order = xp.arange(weights.size, dtype=np.int32).reshape(weights.shape).swapaxes(0, 1).ravel()
    totals = xp.cumsum(weights.ravel()[order])
    places = (xp.arange(count, dtype=weights.dtype) + 0.5) / count * totals[-1]
    return order[xp.minimum(xp.searchsorted(totals, places), len(order) - 1)]
