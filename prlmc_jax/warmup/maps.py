"""Improve each mode's map after an adaptation window."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.fit import affine as affine_fit
from prlmc_jax.fit import misfit
from prlmc_jax.fit.bend.fitting import BendFit
from prlmc_jax.fit.contest import Contest, Fit, Mode, Pace
from prlmc_jax.fit.field.fitting import FieldFit
from prlmc_jax.fit.flow.fitting import FlowFit
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.sampler.history import History
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.flow import Flow
from prlmc_jax.warmup.state import State

FITS: tuple[Fit, ...] = BendFit(), FlowFit(), FieldFit()

MUCH_BETTER = 2.0
"""After such a gain in misfit, what the chains have shown under the old map no longer holds."""

_REMEMBERED = 0.7  # the latest share of the run on which a nonlinear map is fitted
_FEWEST_POINTS = 8
_PATIENCE = 3  # times longer that the wait is after a fit in vain
_LIGHT = 0.05  # a mode's weight
_STRAY = 6.0  # standard deviations


class Refit(NamedTuple):
    transport: Composed
    change: float  # the most that a coordinate's scale or center moved
    widest: float  # the largest standard deviation under the new map: 1 for a Gaussian
    log_ratio: float  # of the mode's mass to its weight, up to a constant; NaN if it is unknown
    doubt: float = np.inf  # by how much that may be off


def refitted(state: State, index: int, recent: History, is_bounded: bool) -> Refit:
    """A mode's map with a new affine layer, from its points in the last window.

    Gradients do not feel a bound, so there the map hugs the points.
    """
    transport, sums = state.maps[index], state.current
    if _is_left_alone(state, index):
        return Refit(transport, 0, 1, np.nan)
    # A chain that has strayed into another mode's basin must not drag this map over both.
    is_stray = state.tuning.may_jump & (abs(recent.seen.position).max(axis=1) > _STRAY)
    rows = np.flatnonzero((recent.modes == index) & ~is_stray)
    x, values, gradients = recent.seen.at(rows[recent.chains[rows].argsort(stable=True)])
    if len(x) < _FEWEST_POINTS and not sums.exits:
        return Refit(transport, 0, 1, np.nan)
    # The ridge is the weight of the present map, which after warm-up rests on earlier windows.
    # Chains that only ever leave the support spend no time in it, and still show it to be narrow.
    evidence = sums.time * len(x) / max(len(recent.modes), 1) + sums.exits / 2
    ridge = float(5 / max(evidence, 1e-3) + 0.2 * state.is_warm)
    gradients = gradients.clip(-1e15, 1e15)
    points = x, gradients, misfit.trust(x, gradients, is_strict=transport.has(Flow))
    fit = affine_fit.refit(transport.affine, *points, ridge, 1 if is_bounded else np.inf)
    # Over draws of π, log(π/q) exceeds the log of its mass by about half of its variance.
    low, middle, high = (
        np.quantile(np.vecdot(x, x) / 2 - values, [0.16, 0.5, 0.84]) if len(x) else [np.nan] * 3
    )
    variance = (high - low) ** 2 / 4
    numbers = map(float, (fit.change, fit.widest, middle - variance / 2, variance))
    return Refit(transport.nonlinear.after(fit.affine), *numbers)


class Verdict(NamedTuple):
    """Of the contests for one mode."""

    transport: Composed
    gain: float  # the old misfit over the new: 1 if the map stays
    due: dict[str, int]
    is_waiting: bool  # whether a fit is wanted, and has too few points yet
    others: tuple[Mode, ...] = ()


def contested(evaluate: Evaluator, state: State, index: int, pace: Pace) -> Verdict:
    """Try each kind of nonlinear map that is due, and that may speed up this mode's chains."""
    present, history, due = state.maps[index], state.history, {}
    fits = (fit for fit in FITS if state.plan.may_grow or isinstance(fit, BendFit))
    names = {fit: f"{fit.name} {index}" for fit in fits if fit.is_worth_trying(present, pace)}
    names = {fit: name for fit, name in names.items() if _is_due(state, fit.name, name)}
    if not names or _is_left_alone(state, index):
        return Verdict(present, 1, {}, False)
    since = min((1 - _REMEMBERED) * state.age, state.age - state.window_length * 3 // 4)
    history = history.at((history.ages >= since) & (history.modes == index))
    if not Contest.has_enough(history, size := len(present.affine.center), state.capacity):
        return Verdict(present, 1, {}, True)
    contest = Contest(present, history, pace, evaluate, state.rng(index))
    for fit, name in names.items():
        if contest.gain > MUCH_BETTER:
            break
        if len(history.ages) < fit.fewest_points(size):
            due[name] = state.age  # which lengthens the history
            continue
        leader, rounds = contest.winner, evaluate.rounds
        for entry in fit.entries(contest):
            contest.judge(entry)
        wait = fit.cost(contest, evaluate.rounds - rounds)
        due[name] = state.age + int(wait * (_PATIENCE if contest.winner is leader else 1))
        if (
            evaluate.rounds > rounds and contest.winner is leader
        ):  # The other modes are spared that.
            due[fit.name] = due[name]
    if contest.winner is None or (transport := contest.result()) is None:
        return Verdict(present, 1, due, False)
    return Verdict(transport, contest.gain, due, False, contest.winner.others)


def _is_left_alone(state: State, index: int) -> bool:
    """A light mode has a chain or two once they jump, and a fit to those would spoil its map."""
    return bool(state.tuning.may_jump and state.tuning.mixture.weights[index] < _LIGHT)


def _is_due(state: State, *names: str) -> bool:
    return all(state.due.get(name, 0) <= state.age for name in names)
