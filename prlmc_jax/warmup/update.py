"""The one loop of warm-up: search, and then after each adaptation window, update and decide.

Windows grow longer for as long as a run lasts, so tuning fades out, and warm-up is only the part of
the run whose draws are not kept.
"""

import dataclasses

import numpy as np

from prlmc_jax.fit.contest import Mode, Pace
from prlmc_jax.fit.flow.fitting import EXPLORING
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.tuning import LEAST_FRICTION, MOST_FRICTION
from prlmc_jax.transport import base
from prlmc_jax.transport.mixture import Mixture
from prlmc_jax.warmup import maps, mixing, modes, precision, step_size, stuck_chains, tails
from prlmc_jax.warmup.state import NEVER, Choice, Phase, State

LONGEST = 1000
"""Rounds after which draws are kept regardless, and their diagnostics can speak."""

# The time that a chain needs to forget its start, and the least for all chains together.
_SETTLING, _LEAST_EVIDENCE = 4.0, 64.0
_CROSSING = 16.0  # No search feels a jump, so walkers begin with the wrong share on its far side.
# A window of a third of the correlation time ends a warm-up of more than a whole one.
_FORGETTING = 3.0
_OFTEN = 100  # With a wall or a jump in one of this many steps, gradients are no guide to a map.
_SHORTEST_TRIAL = 12  # rounds that give the next fit enough points
_LONGEST_RESTART = 0.8  # the step under a new map, whose edges have yet to be explored
_VERY_SLOW = 0.3  # With a shorter step the chains may be far from their mass, until a map is tried.
_FEW = 0.01  # Among thousands of chains, such a share is always stuck, and spoils no fit.
_SELDOM = 0.05  # of the time. A mode that has less may never give a fit enough points.
_MOST_DOUBT = 10.0  # at which the modes are as good as equal
_MEASURING = 103  # a purpose of random numbers


def has_task(state: State) -> bool:
    """Whether `next_state` is due. If not, the chains are to take rounds."""
    return state.phase == Phase.SEARCH or state.age >= state.window_end


def next_state(evaluate: Evaluator, state: State) -> State:
    if state.phase == Phase.SEARCH:
        return _with_enough_bits(evaluate, state, modes.searched(evaluate, state))
    row = np.array([state.rounds, state.tuning.step_size, state.current.largest_heat()])
    state = state._replace(windows=np.vstack([state.windows, row]))
    return tails.retuned(state, _updated(evaluate, state))


def with_choice(state: State, choice: Choice) -> State:
    """For a run that is resumed with `exact=`. Draws of the two kinds must not mix."""
    plan, is_exact = dataclasses.replace(state.plan, choice=choice), choice is Choice.EXACT
    state = state._replace(plan=dataclasses.replace(plan, warms_with_window=not is_exact))
    if state.phase == Phase.SEARCH or is_exact == state.tuning.is_exact:
        return state
    if is_exact and (
        len(state.modes.weights) > len(state.maps) or state.round_off > precision.COARSE
    ):
        return state.unsearched()._replace(epoch=state.epoch + 1)
    return handed_over(state, is_exact)._replace(epoch=state.epoch + 1)


def handed_over(state: State, is_exact: bool) -> State:
    """The state for the other kernel, which must warm up in its turn."""
    state = tails.unweighted(state).tuned(is_exact=np.bool_(is_exact))
    if not is_exact:  # Its chains cannot jump.
        steps = state.tuning.step_sizes[[state.tuning.mixture.weights.argmax()]]
        state = state.tuned(mixture=Mixture.of([state.heaviest], np.zeros(1)), step_sizes=steps)
    length = 1 + int(np.ceil(_settling_time(state) / state.tuning.step_size))
    return state._replace(history=History.empty(state.tuning.hottest)).warming(length)


def _with_enough_bits(evaluate: Evaluator, before: State, state: State) -> State:
    """If 32 bits are too coarse for the accept step, search again in 64, or else do without it."""
    if state.points.value.dtype != np.float32 or not np.isnan(state.tuning.offset):
        return state
    widths, rng = base.widths(state.heaviest), state.rng(_MEASURING)
    state = state.tuned(
        round_off=np.float32(precision.round_off(evaluate, state.points, widths, rng))
    )
    if state.round_off <= precision.COARSE or state.plan.choice is Choice.PICARD:
        return state
    if evaluate.target.can_widen:
        return before.tuned(offset=np.median(state.points.value))
    return handed_over(state, is_exact=False) if state.plan.choice is Choice.AUTO else state


def _updated(evaluate: Evaluator, before: State) -> State:
    state, recent, is_moved = _with_chains_moved(before)
    sums, is_bounded = state.current, state.current.has_met_jumps(_OFTEN)
    fits = [maps.refitted(state, index, recent, is_bounded) for index in range(len(state.maps))]
    friction = float(np.clip(1.2 / np.max([x.widest for x in fits]), LEAST_FRICTION, MOST_FRICTION))
    factors = step_size.factors(state, friction)
    log_ratios = np.array([fit.log_ratio for fit in fits])
    log_ratios = np.nan_to_num(log_ratios - np.fmax.reduce(log_ratios))
    log_masses = np.log(state.tuning.mixture.weights) + log_ratios
    if state.tuning.may_jump:  # The chains have measured them better.
        log_masses = np.log((state.sums if state.is_warm else sums).visits[: len(fits)] + 1)
    direction = sums.heat_direction + 1e-15 * state.tuning.hottest
    state = state.tuned(
        mixture=Mixture.of([fit.transport for fit in fits], log_masses),
        step_sizes=step_size.scaled(state, factors),
        friction=np.asarray(friction, state.tuning.friction.dtype),
        hottest=(direction / np.linalg.norm(direction)).astype(state.tuning.hottest.dtype),
    )
    if is_moved:
        return state._replace(epoch=state.epoch + 1).warming(_next_length(before, is_on_trial=True))

    has_spread = sums.time > _SETTLING * state.kernel.num_chains
    if has_spread and state.tuning.is_exact and (parted := modes.divided(evaluate, state, recent)):
        return parted

    by_mode = (recent.at(recent.modes == index) for index in range(len(fits)))
    times = [mixing.correlation_time(each) if has_spread else 0 for each in by_mode]
    change = max(fit.change for fit in fits)
    is_settled = _is_settled(before, recent, change, times[sums.visits.argmax()])
    if state.is_warm or (is_settled and state.age >= EXPLORING):
        state = modes.reconciled(evaluate, state)
    gain, others = 1.0, list[Mode]()
    if not is_bounded:
        allowed = before.tuning.step_sizes * factors
        state, gain, is_pending, others = _with_better_maps(evaluate, state, allowed, times)
        is_settled &= not is_pending
    is_ready = state.is_warm or is_settled or _is_overdue(state)
    if is_ready and not state.tuning.is_exact and _is_meant_to_be_exact(state):
        return handed_over(state, is_exact=True)
    if is_ready and state.due[modes.CHECK] <= state.age and not others:
        state, others = modes.checked(evaluate, state)
    if (larger := modes.with_others(evaluate, state, others)) is not None:
        return larger
    if len(state.maps) > 1 and not state.tuning.may_jump:
        if gain > maps.MUCH_BETTER and not _is_overdue(state):
            return state.with_window(_SHORTEST_TRIAL)
        doubts = np.array([fit.doubt for fit in fits])
        kept = modes.distinct(state, recent, log_masses, doubts, is_ready)
        if is_ready or len(kept) < len(state.maps):
            # A mode that is given too few chains is seldom tried, and so is slow to gain more.
            tempered = log_masses / (1 + min(doubts[kept].max(), _MOST_DOUBT))
            return modes.keeping(state, kept, tempered, is_ready).warming(_SHORTEST_TRIAL)
    # Where a flow holds the chains they mix so well that no diagnostic would doubt their draws.
    if state.has_flow and state.age < EXPLORING:
        return state.warming(_next_length(state._replace(phase=Phase.WARM_UP), gain > 1))
    if is_ready and evaluate.rounds >= state.plan.min_warmup and not state.is_warm:
        state = state._replace(phase=Phase.SAMPLING, warmup_rounds=evaluate.rounds)
    elif state.is_warm:
        state = state._replace(kept=state.sums)
    return state.with_window(_next_length(state, is_on_trial=gain > 1))


def _with_chains_moved(state: State) -> tuple[State, History, bool]:
    """Move any chains that are stuck. Also returns the sound points of the last window.

    The flag says whether chains were in the wrong place, so that any draws so far are too.
    """
    history = state.history
    # The first quarter of a window still remembers the last one's map and step.
    is_recent = history.ages >= state.age - state.window_length * 3 // 4
    if not is_recent.any():
        return state, history.at(is_recent), False
    ceiling = history.at(is_recent).ceiling()
    is_sound = ~is_recent | ((history.seen.value < ceiling) & history.seen.is_finite())
    recent, count = history.at(is_recent & is_sound), len(state.points.value)
    state = state._replace(history=history.at(is_sound))
    is_stuck = ~(state.located().seen.value < ceiling)
    if state.is_warm:
        is_stuck &= np.bincount(recent.chains, minlength=count) == 0
    if len(state.maps) == 1:
        is_stuck |= stuck_chains.are_far_below(recent, count)
    have_left = state.is_warm and stuck_chains.have_all_left(recent.seen.position)
    # On an improper density chains stray for ever, and the run must get far enough to say so.
    if not (is_stuck.any() or have_left) or state.age > 2 * LONGEST:
        return state, recent, False
    if have_left:  # What was seen from the old place says nothing of the new one.
        state = state._replace(due=state.due | {modes.CHECK: 0})
    is_noticeable = have_left or state.is_warm or is_stuck.mean() > _FEW
    history = state.history.at(~is_stuck[state.history.chains] & (not is_noticeable))
    state = state._replace(points=state.points.at(stuck_chains.sources(is_stuck)), history=history)
    return state, recent.at(~is_stuck[recent.chains]), bool(is_noticeable)


def _with_better_maps(
    evaluate: Evaluator, state: State, allowed: Array, times: list[float]
) -> tuple[State, float, bool, list[Mode]]:
    """Hold a contest for each mode, given the steps and the correlation times of the last window.

    Also returns the largest gain, whether warm-up must go on for a map's sake, and any modes met.
    """
    tuning, due, others = state.tuning, dict(state.due), list[Mode]()
    transports, steps, gain, is_pending = list(state.maps), tuning.step_sizes.copy(), 1.0, False
    work = evaluate.width * evaluate.target.work
    for index, step in enumerate(allowed.tolist()):
        pace = Pace(step, times[index], bool(tuning.is_exact), state.age, work, state.is_warm)
        verdict = maps.contested(evaluate, state._replace(due=due), index, pace)
        transports[index], gain = verdict.transport, max(gain, verdict.gain)
        # The error of a step is in proportion to the misfit, and to the cube of the step.
        steps[index] = max(
            steps[index], min(steps[index] * np.cbrt(verdict.gain), _LONGEST_RESTART)
        )
        is_slow = step < _VERY_SLOW * (1.8 if tuning.is_exact else 1)
        is_visited = state.current.visits[index] > _SELDOM * state.current.time
        is_pending |= (
            is_slow
            and (is_visited or len(allowed) == 1)
            and (verdict.is_waiting or verdict.gain > 1)
        )
        due |= verdict.due
        others += verdict.others
    mixture = tuning.mixture._replace(transports=tuple(transports))
    return (
        state._replace(due=due).tuned(mixture=mixture, step_sizes=steps),
        gain,
        is_pending,
        others,
    )


def _is_settled(state: State, recent: History, change: float, correlation_time: float) -> bool:
    """Whether the last window shows the chains at equilibrium, with a step that is short enough.

    Tuning goes on afterwards, so the map need only be near. A longer window is itself a burn-in,
    and is allowed a larger `change` in the map.
    """
    sums, time = state.current, state.current.time / state.kernel.num_chains
    is_misplaced = state.tuning.is_exact and sums.has_met_jumps()
    is_long = time > max(_settling_time(state), _CROSSING if is_misplaced else 0)
    is_long &= correlation_time < _FORGETTING * state.window_length
    if state.tuning.may_jump and len(recent.modes):
        is_long &= mixing.have_modes_mixed(recent)
    is_still = change < min(np.sqrt(time) / 8, 0.7)
    # A chain that is still sliding down a steep wall shows in divergences, and not in the bias.
    is_calm = sums.largest_heat() < 3 * state.tuning.target_bias and step_size.roughness(sums) < 2
    awaits_check = state.age < state.due[modes.CHECK] < NEVER
    return bool(is_long and is_still and is_calm and not awaits_check)


def _is_overdue(state: State) -> bool:
    is_long = state.window_length > LONGEST // 8
    return state.rounds > (LONGEST if is_long else 2 * LONGEST)


def _is_meant_to_be_exact(state: State) -> bool:
    is_fine = state.plan.choice is Choice.AUTO and state.round_off <= precision.COARSE
    return not state.is_warm and (is_fine or state.plan.choice is Choice.EXACT)


def _settling_time(state: State) -> float:
    return max(_LEAST_EVIDENCE / state.kernel.num_chains, _SETTLING)


def _next_length(state: State, is_on_trial: bool) -> int:
    """Windows grow, and faster after warm-up. A new map or place is tried in a shorter one."""
    length = state.window_length
    grown = 2 * length if state.is_warm else 4 * length // 3
    return min(grown, max(state.is_warm * length // 2, _SHORTEST_TRIAL)) if is_on_trial else grown
