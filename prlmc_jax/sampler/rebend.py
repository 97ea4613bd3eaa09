"""Try a new bend on the history, and take it if it helps on chains that the fit has not seen."""

import numpy as np

from prlmc_jax.geometry import bending, misfit
from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry.bend import Bend
from prlmc_jax.model.anywhere import Array, namespace, select, when, while_loop
from prlmc_jax.model.batching import Point
from prlmc_jax.sampler.history import History, usable, zero_unless
from prlmc_jax.sampler.round import Tuning

_BETTER = 0.8  # times the old misfit: a smaller gain may be chance, and does not repay a restart
_POOR = 0.08  # a misfit for each coordinate, at which the parents may be the wrong ones
_LONGEST_RESTART = 0.5  # the step after a new bend, whose edges have yet to be explored


def has_enough(is_wanted: Array, size: int) -> Array:
    """Whether these points of the history can support a fit."""
    return is_wanted.sum() >= min(300 + 2 * min(size, 128), is_wanted.size // 4)


def attempted(tuning: Tuning, history: History, is_wanted: Array) -> tuple[Tuning, Array]:
    """The tuning with a new bend and a frame and step to suit, if that is better; and whether."""
    xp, points, size = namespace(tuning, history), history.flat(), len(tuning.frame.center)
    # A chain that has been flung out of the target's mass says nothing of its shape.
    is_wanted = is_wanted & (history.points.value < history.ceiling(is_wanted))
    is_held_out, (_, weights) = (
        _held_out(history).reshape(-1),
        usable(points, is_wanted.reshape(-1)),
    )
    is_used = weights > 0

    def through(bend: Bend, weights: Array) -> tuple[Point, Array, misfit.Residual]:
        """The points under a bend. One that it cannot map makes the residual NaN."""
        bent = zero_unless(is_used, bend.pulled_back(points))
        return bent, *misfit.tempered(bent.position.T, bent.gradient.T, weights)

    # The few points at the edge of what the present bend straightens have the most to teach.
    excess = xp.nan_to_num(through(tuning.bend, weights)[2].excess(weights))
    emphasis = weights * xp.clip(excess, 1, misfit.WILD) ** 0.5
    chosen = points.at(_resampled(emphasis * ~is_held_out, bending.num_points(size)))

    def judged(bend: Bend) -> Array:
        found = through(bend, emphasis * ~is_held_out)[2].typical(emphasis * is_held_out)
        return xp.where(found >= 0, found, np.inf)

    def attempt(carry: tuple[Bend, Array, Array]) -> tuple[Bend, Array, Array]:
        best, least, count = carry
        bend = bending.fit(chosen, tuning.bend._replace(is_used=tuning.bend.is_used & (count == 0)))
        found = judged(bend)
        return *select(found < least, (bend, found), (best, least)), count + 1

    def goes_on(carry: tuple[Bend, Array, Array]) -> Array:
        """The first fit goes on from the present bend. If that stays poor, a second is afresh."""
        _, least, count = carry
        return (count == 0) | ((count == 1) & tuning.bend.is_used & (least > _POOR * size))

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


def _held_out(history: History) -> Array:
    """A quarter of the chains, or of the time if chains are few."""
    rounds = history.rounds
    chains = namespace(rounds).arange(rounds.shape[1])[:, None] + 0 * rounds
    return (chains if rounds.shape[1] >= 4 else rounds // 8) % 4 == 0


def _resampled(weights: Array, count: int) -> Array:
    """`count` rows, spread evenly over the sum of the weights."""
    xp = namespace(weights)
    totals = xp.cumsum(weights)
    places = (xp.arange(count, dtype=weights.dtype) + 0.5) / count * totals[-1]
    return xp.minimum(xp.searchsorted(totals, places), len(weights) - 1)
