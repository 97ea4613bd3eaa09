"""Try a new bend on the history, and take it if it helps on chains that the fit has not seen."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.adaptation import frame_fit
from prlmc_jax.adaptation.bend_fit import fitting, misfit
from prlmc_jax.engine.history import History, Owners
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import Array, constant, integer, namespace, select, when, while_loop
from prlmc_jax.transport.bend import Bend

_BETTER = 0.8  # times the old misfit: a smaller gain may be chance, and does not repay a restart
_POOR = 0.08  # a misfit for each coordinate, at which the parents may be the wrong ones
_LONGEST_RESTART = 0.8  # the step after a new bend, whose edges have yet to be explored


class _Contest(NamedTuple):
    """The present bend is judged first, and then one or two new ones."""

    best: Bend
    bent: Point  # the points under it
    least: Array  # its misfit
    before: Array  # that of the present bend
    entries: Array


def has_enough(is_wanted: Array, size: int) -> Array:
    """Whether these points of the history can support a fit."""
    return is_wanted.sum() >= min(150 + 2 * min(size, 128), is_wanted.size // 4)


def attempted(
    tuning: Tuning, history: History, owners: Owners, is_wanted: Array
) -> tuple[Tuning, Array]:
    """The tuning with a new bend and a frame and step to suit, if that is better; and whether."""
    xp, size = namespace(tuning, history), tuning.bend.size
    whole, weights = _sampled(tuning, history, owners, is_wanted)
    points, count = tuning.bend.covered(whole), fitting.num_points(size)
    is_fitted = (xp.arange(len(weights), dtype=np.int32) < count).astype(weights.dtype)

    def next_entry(contest: _Contest) -> _Contest:
        def fitted(bend: Bend) -> Bend:
            start = bend._replace(is_used=bend.is_used & (contest.entries == 1))
            return fitting.fit(points.at(np.s_[:count]), start)

        bend = when(contest.entries > 0, fitted, tuning.bend)
        bent = bend.pulled_back(points)  # A point that it cannot map makes the misfit NaN.
        found = misfit.tempered(bent.position.T, bent.gradient.T, is_fitted)[1].typical(
            1 - is_fitted
        )
        found = xp.where(found >= 0, found, np.inf)
        best = select(found < contest.least, (bend, bent, found), contest[:3])
        return _Contest(
            *best, xp.where(contest.entries == 0, found, contest.before), contest.entries + 1
        )

    def goes_on(contest: _Contest) -> Array:
        """The first fit goes on from the present bend. If that stays poor, a second is afresh."""
        is_poor = tuning.bend.is_used & (contest.least > _POOR * size)
        return (contest.entries < 2) | ((contest.entries == 2) & is_poor)

    unknown = constant(np.inf, weights.dtype)
    first = _Contest(tuning.bend, points, unknown, unknown, integer(0))
    bend, bent, after, before, _ = while_loop(goes_on, next_entry, first)

    def take(tuning: Tuning) -> Tuning:
        tempered, _ = misfit.tempered(bent.position.T, bent.gradient.T, weights)
        u, _, gradient = bent if size == len(tuning.hottest) else bend.pulled_back(whole)
        frame = frame_fit.fitted(tuning.frame, u, gradient, tempered)
        # The window's bias is in proportion to the misfit, and to the cube of the step.
        longer = xp.minimum(tuning.step_size * xp.cbrt(before / after), _LONGEST_RESTART)
        step_size = xp.maximum(tuning.step_size, longer)
        changed = tuning._replace(bend=bend, frame=frame, step_size=step_size)
        return select(xp.isfinite(frame.log_volume()), changed, tuning)

    is_better = after < _BETTER * before
    return when(is_better, take, tuning), is_better


def _sampled(
    tuning: Tuning, history: History, owners: Owners, is_wanted: Array
) -> tuple[Point, Array]:
    """Points and their weights: those to fit, chain by chain, and then half as many held out."""
    xp, count = namespace(tuning, history), fitting.num_points(tuning.bend.size)
    # A chain that has been flung out of the target's mass says nothing of its shape.
    is_wanted = is_wanted & (history.points.value < history.ceiling(is_wanted))
    is_wanted &= history.points.is_finite()
    framed, weights = history.in_frame(tuning, is_wanted)
    # The few points at the edge of what the present bend straightens have the most to teach.
    excess = misfit.excess(((framed.gradient - framed.position) ** 2).sum(axis=-1), weights)
    emphasis = weights * xp.clip(xp.nan_to_num(excess), 1, misfit.WILD) ** 0.5
    # A quarter of the chains is held out, or of the time if chains are few.
    is_held_out = xp.where(owners.num_chains >= 4, owners.chains(), history.rounds // 8) % 4 == 0
    parts = (emphasis * ~is_held_out, count), (emphasis * is_held_out, count // 2)
    rows = xp.concatenate([_resampled(xp.asarray(owners.order()), *part) for part in parts])
    return history.points.at(rows), 1 / emphasis[rows]


def _resampled(order: Array, weights: Array, count: int) -> Array:
    """`count` rows of the history, in this `order`, spread evenly over the weights' sum."""
    xp = namespace(weights)
    totals = xp.cumsum(weights[order])
    places = (xp.arange(count, dtype=weights.dtype) + 0.5) / count * totals[-1]
    return order[xp.minimum(xp.searchsorted(totals, places), len(order) - 1)]
