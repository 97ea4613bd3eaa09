"""Which modes the chains hold: from the first search, and from the later checks of its answer."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from prlmc_jax.explore import basins, laplace, variational
from prlmc_jax.explore.exchange import exchanged
from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.probe import Probe
from prlmc_jax.explore.search import NEGLIGIBLE, Search
from prlmc_jax.explore.starts import SMALLEST_HIERARCHY, first_round
from prlmc_jax.fit import affine as affine_fit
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
from prlmc_jax.warmup import check, stuck_chains
from prlmc_jax.warmup.state import NEVER, Choice, State

NOTICEABLE = 0.01
"""The user is warned if the modes that are left out have this much of the mass."""

_TOUCHING = 0.01  # of a mode's points, that are on its border with another if there is no barrier
_POOR_STEP = 0.5  # where a Gaussian allows 1.4
_TAIL = 4.5  # standard deviations
_UNSETTLED = 30.0  # nats, by which chains that have yet to fill their mode may underrate it
_SPREADING = 20  # rounds, before which chains from a Gaussian do not show a funnel

CHECK = "check"
_SEARCHING, _CHECKING, _PLACING = 100, 101, 102  # purposes of random numbers


def searched(evaluate: Evaluator, state: State) -> State:
    """Search from the starts, and put the chains in the modes that are found."""
    starts, probe = state.starts, _probe(evaluate, state, _SEARCHING)
    point, descents = first_round(probe, starts, state.are_starts_free)
    if state.plan.may_grow and (found := fields.if_sparse(evaluate, point.position[None])):
        return holding(evaluate, state, found)
    guess = affines.unit(point.position, probe.uniform(affines.LOW_RANK, starts[0]))
    search = Search(probe, point, guess, descents)
    search.look_around()
    optima = _at_their_mass(probe, search)
    # Laplace's approximation can be far off in a hierarchy, whether or not that has a peak.
    is_sure = optima[0].is_peak and not search.has_met_funnel
    if is_sure and starts.shape[1] > SMALLEST_HIERARCHY:
        has_rivals = len(optima) > 1 or (len(starts) > 1 and not state.are_starts_free)
        is_sure = not has_rivals and not exchanged(probe, search.best)
    due = NEVER if is_sure else state.age + _SPREADING * (not optima[0].is_peak)
    state = _noted(state, search)._replace(due={CHECK: due})
    return holding(evaluate, state, [Mode(Composed((each.affine,)), each.mass) for each in optima])


def checked(evaluate: Evaluator, state: State) -> tuple[State, list[Mode]]:
    """Search again for modes that the chains lack. Their masses are over that of the heaviest."""
    typical = state.points.at(state.located().modes == state.tuning.mixture.weights.argmax())
    given = _probe(evaluate, state, _CHECKING), state.heaviest, state.maps, typical, state.starts
    search, found = check.other_modes(evaluate, *given)
    # If one is far heavier, this was no place to look around from.
    is_lost = any(mode.log_mass > -np.log(NEGLIGIBLE) for mode in found)
    modes = state.modes._replace(missing=0.0) if is_lost else state.modes
    state = state._replace(modes=modes, due=state.due | {CHECK: 0 if is_lost else NEVER})
    return state if search.is_crowded and not found else _noted(state, search), found


def with_others(evaluate: Evaluator, state: State, others: Sequence[Mode]) -> State | None:
    """The state with those of these modes that are new and have some mass; None if none is."""
    if not (
        others := [
            each for each in others if check.is_news(state.maps, base.center(each.transport))
        ]
    ):
        return None
    weights = state.tuning.mixture.weights
    held = list(map(Mode, state.maps, np.log(weights / weights.max())))
    return holding(evaluate, state._replace(epoch=state.epoch + 1), [*held, *others])


def divided(evaluate: Evaluator, state: State, recent: History) -> State | None:
    """The state with a mode for each group, if the chains of one map have parted into two."""
    modes, transport = state.modes, state.heaviest
    if len(state.maps) > 1 or modes.missing or modes.is_ridge or modes.num_labels > 1:
        return None
    if (is_above := stuck_chains.halves(recent, len(state.points.value))) is None:
        return None

    # A bend has been fitted to both groups. A field has not, and would be costly to find again.
    kept = Composed(tuple(each for each in transport.layers if isinstance(each, Field)))

    def of(rows: Array) -> Mode:
        u, values, gradients = kept.pull_back(recent.model.at(rows))
        fitted = affine_fit.fitted(transport.affine, u, gradients, np.ones_like(values))
        return Mode(kept.after(fitted), 0)

    return holding(evaluate, state._replace(epoch=state.epoch + 1), [of(is_above), of(~is_above)])


def reconciled(evaluate: Evaluator, state: State) -> State:
    """Optima that seemed too many to hold are one mode, if the chains of one map roam over all.

    A climb can stop anywhere on a plateau, or along a curved ridge.
    """
    modes, maps = state.modes, state.maps
    if not (modes.missing and len(maps) == 1 < len(modes.positions)):
        return state
    if any(check.is_news(maps, each) for each in modes.positions):
        return state
    if not check.are_covered(maps, state.points, evaluate(modes.positions)).all():
        return state
    one = modes._replace(positions=modes.positions[:1], weights=np.ones(1), missing=0.0)
    return state._replace(modes=one)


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
        is_exact=np.array(len(transports) > 1 or not state.plan.warms_with_window),
        may_jump=np.array(False),
    )
    due = {CHECK: 0} | _for_all_modes(state.due)
    state = state._replace(tuning=tuning, modes=modes, history=History.empty(centers[0]), due=due)
    return state._replace(points=_placed(evaluate, state)).warming()


def distinct(
    state: State, recent: History, log_masses: Array, doubts: Array, is_ready: bool
) -> list[int]:
    """The modes that warm-up has not found to have no mass, or to be one with another."""
    kept, surest, count = list[int](), np.fmax.reduce(log_masses - doubts), len(doubts)
    # How often each mode's points could as well be in each other mode.
    even, shared = Mixture.of(state.maps, np.zeros(count)), np.zeros((count, count))
    owners = even.located(recent.model.position, state.rng(_PLACING).random(len(recent.modes)))
    # In the tails of all the maps, one or another must claim a point, and that says nothing.
    is_inside = abs(even.pull_back(recent.model, owners).position).max(axis=1) < _TAIL
    np.add.at(shared, (recent.modes, np.where(is_inside, owners, recent.modes)), 1)
    touches = shared > _TOUCHING * shared.sum(axis=1, keepdims=True) + 1
    least = surest + np.log(NEGLIGIBLE) - _UNSETTLED * (not is_ready)
    for index in np.argsort(doubts - log_masses):
        is_heavy = not log_masses[index] + doubts[index] < least
        near = (i for i in kept if touches[i, index] or touches[index, i])
        if is_heavy and not any(_are_one(state, index, each) for each in near):
            kept.append(index)
    return kept


def keeping(state: State, kept: list[int], log_masses: Array, may_jump: bool) -> State:
    """Deal the chains out among these modes: evenly, or by mass once they may jump."""
    mixture = Mixture.of([state.maps[index] for index in kept], log_masses[kept])
    owners, shares = state.located().modes, np.zeros(len(log_masses))
    shares[kept] = scipy.special.softmax(log_masses[kept]) + NEGLIGIBLE
    rows = resampled(
        (shares if may_jump else shares > 0)[owners] / np.bincount(owners)[owners], len(owners)
    )
    # Neighbouring chains make one chain of the result, which should not be all of one mode.
    points = state.points.at(state.rng(_PLACING).permutation(rows))
    centers = np.array(list(map(base.center, mixture.maps)))
    modes = state.modes._replace(positions=centers, weights=shares[kept] / shares.sum())
    due = _for_all_modes(state.due)
    state = state._replace(points=points, modes=modes, history=History.empty(centers[0]), due=due)
    return state.tuned(
        mixture=mixture, step_sizes=state.tuning.step_sizes[kept], may_jump=np.bool_(may_jump)
    )


def _at_their_mass(probe: Probe, search: Search) -> list[Optimum]:
    """The optima, unless a lone one is not where the mass is, as in most hierarchies."""
    best, size = search.best, len(search.best.gradient)
    is_alone = sum(each.lead(best) > np.log(NEGLIGIBLE) for each in search.optima) == 1
    if not is_alone or search.is_ridge or laplace.has_run_away(best.affine.scale, best.value):
        return search.optima
    if best.is_peak and (size <= SMALLEST_HIERARCHY or variational.is_fair(probe, best)):
        return search.optima
    return [variational.at_mass(probe, best)]


def _for_all_modes(due: dict[str, int]) -> dict[str, int]:
    """Without the entries that name a mode by its number, which is about to change."""
    return {name: age for name, age in due.items() if not name[-1].isdigit()}


def _probe(evaluate: Evaluator, state: State, purpose: int) -> Probe:
    return Probe(evaluate, evaluate.width, state.rng(purpose))


def _noted(state: State, search: Search) -> State:
    modes = state.modes._replace(
        missing=max(float(search.is_crowded), state.modes.missing),
        num_labels=max(search.num_labels, state.modes.num_labels),
        is_ridge=search.is_ridge or state.modes.is_ridge,
    )
    return state._replace(modes=modes)


def _are_one(state: State, first: int, second: int) -> bool:
    """Of modes that touch. A spike and its slab differ in size, and each fits its own map well.

    Pieces of a curved ridge may differ too, but fit badly, and one flow does better for them all.
    """
    ratios = base.widths(state.maps[first]) / base.widths(state.maps[second])
    are_alike = abs(np.log(ratios)).max() < np.log(basins.SPIKE)
    return bool(are_alike or state.tuning.step_sizes[[first, second]].max() < _POOR_STEP)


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
