"""Which modes the chains hold: from the first search, and from the later checks of its answer."""

from collections.abc import Sequence

import numpy as np

from prlmc_jax.explore import basins, laplace
from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe
from prlmc_jax.explore.search import NEGLIGIBLE, Search, num_descents
from prlmc_jax.explore.sweep import SCATTER
from prlmc_jax.fit.contest import Mode, resampled
from prlmc_jax.fit.field import fitting as fields
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, select
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.tuning import FIRST_STEP
from prlmc_jax.transport import affine as affines
from prlmc_jax.transport import base
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.field import Field
from prlmc_jax.transport.mixture import MOST_MODES, Mixture
from prlmc_jax.warmup.state import NEVER, Choice, State

NOTICEABLE = 0.01
"""The user is warned if the modes that are left out have this much of the mass."""

import os;DEBUG=os.environ.get("V")
_PUSHED, _MOST_HELD = 1.5, 16
CHECK = "check"
_SEARCHING, _CHECKING, _PLACING = 100, 101, 102  # purposes of random numbers


class BadStart(Exception):
    """The density is not finite at a start, or its gradient is not anywhere near."""


def searched(evaluate: Evaluator, state: State) -> State:
    """Search from the starts, and put the chains in the modes that are found."""
    starts, probe = state.starts, _probe(evaluate, state, _SEARCHING)
    point, descents = _first_round(probe, starts, state.are_starts_free)
    if state.plan.may_use_field and (found := fields.if_sparse(evaluate, point.position[None])):
        return holding(evaluate, state, found)
    guess = affines.unit(point.position, probe.uniform(affines.LOW_RANK, starts[0]))
    search = Search(probe, point, guess, descents)
    search.look_around()
    has_peak = search.best.is_peak
    optima = search.optima if has_peak else [laplace.retreat(probe, search.best)]
    state = _noted(state, search)._replace(due={CHECK: NEVER if has_peak else 0})
    return holding(evaluate, state, [Mode(Composed((each.affine,)), each.mass) for each in optima])


def checked(evaluate: Evaluator, state: State) -> tuple[State, list[Mode]]:
    """Search again for modes that the chains lack, now that warm-up has found the mass.

    A hierarchy has no peak, because its scales can shrink for ever. Held at their typical values,
    they leave it one. Those are the coordinates that are pushed hard even at the center of the mass.
    The modes' masses are given over that of the heaviest that the chains hold.
    """
    state, free = state._replace(due=state.due | {CHECK: NEVER}), _probe(evaluate, state, _CHECKING)
    own = state.points.at(state.located().modes == state.tuning.mixture.weights.argmax())
    center, sds = base.center(state.heaviest), base.widths(state.heaviest)
    push = free(center[None]).gradient[0]
    typical = np.median(abs(own.gradient), axis=0)
    is_held = abs(push) > _PUSHED / sds
    is_held &= abs(push) >= np.sort(abs(push * sds))[-_MOST_HELD:][0] / sds
    probe = free.holding(is_held, center, sds)
    print("held", np.flatnonzero(is_held), (push * sds)[is_held], (push / typical)[is_held]) if DEBUG else 0
    point, descents = _first_round(probe, np.vstack([center, state.starts]), True)
    guess = affines.unit(center, probe.uniform(affines.LOW_RANK, center), len(center) <= fields.LARGE)
    guess = guess._replace(scale=np.where(is_held, sds, np.fmin(1 / typical, sds)))
    search = Search(probe, point, guess, descents)
    home = search.best
    search.look_around()
    if not (others := [each for each in search.optima if each is not home]):
        return _noted(state, search), []
    # Another mode may want other scales, and gains about this much once they are free.
    centers = np.array([each.affine.center for each in (home, *others)])
    pushes = free(np.where(is_held, center, centers)).gradient * sds * is_held
    gains = ((pushes[1:] - pushes[0]) ** 2).sum(axis=1)
    found = []
    for optimum, gain in zip(others, gains, strict=True):
        mode = Mode(Composed((optimum.affine,)), optimum.lead(home) + min(gain, len(center)))
        if _is_news(state, mode) and isinstance(state.heaviest.layers[-1], Field):
            own_fields = fields.if_sparse(evaluate, optimum.affine.center[None])
            mode = mode._replace(transport=own_fields[0].transport) if own_fields else mode
        found.append(mode._replace(log_mass=min(mode.log_mass, max(optimum.lead(home), 0))))
    return _noted(state, search), found


def with_others(evaluate: Evaluator, state: State, others: Sequence[Mode]) -> State | None:
    """The state with those of these modes that are new and have some mass; None if none is."""
    if not (others := [each for each in others if _is_news(state, each)]):
        return None
    weights = state.tuning.mixture.weights
    held = list(map(Mode, state.maps, np.log(weights / weights.max())))
    return holding(evaluate, state._replace(epoch=state.epoch + 1), [*held, *others])


def holding(evaluate: Evaluator, state: State, found: Sequence[Mode]) -> State:
    """Begin a warm-up in the heaviest of these modes, with as many chains in each.

    If those leave out half of the mass, or the chains cannot jump, only one is held.
    """
    found = sorted(found, key=lambda mode: -mode.log_mass)
    weights = np.nan_to_num(np.exp([mode.log_mass - found[0].log_mass for mode in found]), nan=1)
    weights /= weights.sum()
    count = min(int((weights >= NEGLIGIBLE).sum()), MOST_MODES)
    missing = max(state.modes.missing, float(weights[MOST_MODES:].sum()))
    centers = np.array([base.center(mode.transport) for mode in found[:count]])
    modes = state.modes._replace(positions=centers, weights=weights[:count], missing=missing)
    may_jump = missing < 0.5 and state.plan.choice is not Choice.PICARD
    transports = [mode.transport for mode in found[: count if may_jump else 1]]
    tuning = state.tuning._replace(
        mixture=Mixture.of(transports, np.log(weights[: len(transports)])),
        step_sizes=np.full(len(transports), FIRST_STEP, centers.dtype),
        is_exact=np.bool_(len(transports) > 1 or not state.plan.warms_with_window),
        may_jump=np.False_,
    )
    due = {CHECK: state.due.get(CHECK, 0)}
    state = state._replace(tuning=tuning, modes=modes, history=History.empty(centers[0]), due=due)
    return state._replace(points=_placed(evaluate, state)).warming()


def joined(state: State, log_masses: Array) -> State:
    """Drop the modes that warm-up has found to have no mass, or to be one with another.

    The chains are then dealt out by mass, and may jump.
    """
    kept: list[int] = []
    for index in np.argsort(-log_masses):
        is_heavy = log_masses[index] - log_masses.max() > np.log(NEGLIGIBLE)
        if is_heavy and not any(_are_one(state.maps[index], state.maps[i]) for i in kept):
            kept.append(index)
    mixture = Mixture.of([state.maps[index] for index in kept], log_masses[kept])
    owners, shares = state.located().modes, np.zeros(len(log_masses))
    shares[kept] = np.exp(log_masses[kept] - log_masses.max())
    rows = resampled(shares[owners] / np.bincount(owners)[owners], len(owners))
    # Neighbouring chains make one chain of the result, which should not be all of one mode.
    points = state.points.at(state.rng(_PLACING).permutation(rows))
    centers = np.array(list(map(base.center, mixture.maps)))
    modes = state.modes._replace(positions=centers, weights=shares[kept] / shares.sum())
    due = {CHECK: state.due[CHECK]}
    state = state._replace(points=points, modes=modes, history=History.empty(centers[0]), due=due)
    return state.tuned(mixture=mixture, step_sizes=state.tuning.step_sizes[kept], may_jump=np.True_)


def _first_round(probe: Probe, starts: Array, are_free: bool) -> tuple[Point, Descents]:
    """The point to climb from, and descents from all the starts and from others around them.

    With an unscaled predictor, the density is absurd at all but tiny weights. So the rest of the
    round lies on the way from the first start to the origin.
    """
    count = max(num_descents(starts.shape[1], probe.width) - len(starts), 0)
    # Every other one is around the user's start, and the rest are around the origin.
    scattered = starts[0] * (np.arange(count) % 2 == 0)[:, None]
    rows = np.vstack([starts, scattered + SCATTER * probe.uniform(count, starts[0])])
    shrunk = np.append(np.geomspace(0.3, 1e-9, 15), 0).astype(rows.dtype)[:, None] * starts[0]
    found = probe(np.vstack([rows, shrunk]))
    values = np.where(found.is_finite(), found.value, np.inf)
    is_inside = np.isfinite(found.value[: len(starts)]).all()
    if values.min() == np.inf or not (are_free or is_inside):
        raise BadStart
    is_absurd = values[0] > values.min() + laplace.LEAD * starts.shape[1]
    descents = Descents.first(found.at(np.flatnonzero(values[: len(rows)] < np.inf)), lambda same: same)
    return found.at(values.argmin() if is_absurd else 0), descents


def _probe(evaluate: Evaluator, state: State, purpose: int) -> Probe:
    return Probe(evaluate, evaluate.width, state.rng(purpose))


def _noted(state: State, search: Search) -> State:
    found = {"num_labels": search.num_labels, "is_ridge": search.is_ridge}
    return state._replace(modes=state.modes._replace(missing=float(search.is_crowded), **found))


def _is_news(state: State, mode: Mode) -> bool:
    is_known = any(_are_one(mode.transport, held) for held in state.maps)
    return mode.log_mass > np.log(NEGLIGIBLE) and not is_known


def _are_one(first: Composed, second: Composed) -> bool:
    """Whether each has the other's center in its bulk. A spike has not the size of its slab."""
    pairs = (first, second), (second, first)
    distances = [abs(base.inverse(one, base.center(other)[None])[0]).max() for one, other in pairs]
    ratios = np.log(base.widths(first) / base.widths(second))
    return bool(min(distances) < basins.JOINED and abs(ratios).max() < np.log(basins.SPIKE))


def _placed(evaluate: Evaluator, state: State) -> Point:
    """Chains at draws from the modes' maps, or at their centers where a draw is far too high."""
    mixture, like = state.tuning.mixture, state.tuning.hottest
    count = max(state.kernel.num_chains, len(mixture.weights))
    modes = np.arange(count, dtype=np.int32) % len(mixture.weights)
    x = state.rng(_PLACING).standard_normal((count, len(like))).astype(like.dtype)
    x[: len(mixture.weights)] = 0
    positions, memo = mixture.forward(x, modes)
    points = evaluate(positions)
    values = mixture.pull_back(points, modes, memo).value
    is_fair = points.is_finite() & (values - values[modes] < np.vecdot(x, x) + 2)
    return select(is_fair, points, points.at(modes))
