"""Send scouts out, and let them descend until it is known where each one leads."""

import jax
import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.model.potential import rounding
from prlmc_jax.runtime.anywhere import (
    Array,
    integer,
    namespace,
    select,
)
from prlmc_jax.search import sweep, symmetry
from prlmc_jax.search.curvature import Probe
from prlmc_jax.search.laplace import Party
from prlmc_jax.search.lbfgs import Lanes
from prlmc_jax.search.state import Search

_SCOUTING_STEPS = 120  # Twice what ODE and hidden Markov models need. A funnel has no end.
_LATER_STEPS = 48  # for the scouts of later sweeps, and of the test for a ridge
_LEG = 3  # steps between tests of the way to a site
_PLATEAU = 0.7  # of the rise from a site to a scout. A bowl has a ninth of it in the first third.
BUMP = 1.0  # Chains cross a rise of this many nats at once.


def swept(probe: Probe, noise: Array, state: Search) -> Search:
    """With the best points of a sweep in place of the scouts that have nothing more to find."""
    xp, old = namespace(state), state.party.scouts
    found = probe.evaluate(sweep.points(state.sites, state.best, noise, state.num_sweeps))
    _, is_explained = state.sites.compared(found)
    is_first = state.num_sweeps == 0
    stays = state.is_loose & xp.isfinite(old.point.value) & is_first
    turns = (xp.cumsum(~stays, dtype=np.int32) - 1).clip(min=0)
    new = jax.tree.map(lambda part: part[turns], sweep.scouts(state.best, found, is_explained))
    scouts, is_loose = select(stays, (old, stays), new)
    rounds = state.party.rounds + probe.rounds_for(len(noise))
    return state._replace(
        party=state.party._replace(scouts=scouts, rounds=rounds),
        is_loose=is_loose,
        is_swept=~stays & ~state.has_copies,  # To count a mixture's labels takes many copies.
        steps_left=xp.where(is_first, integer(_SCOUTING_STEPS), integer(_LATER_STEPS)),
        slab=sweep.slab(state.best, found, is_explained),
        num_sweeps=state.num_sweeps + 1,
        num_modes=state.sites.num_modes(),
        idle_sweeps=xp.where(state.sites.num_modes() > state.num_modes, 0, state.idle_sweeps) + 1,
    )


def nudged(noise: Array, state: Search) -> Search:
    """With the scouts just beside the best site, from where they would return to a true mode."""
    scouts = Lanes.starting(state.best.frame.position(2 * noise[: len(state.is_loose)]))
    party, steps = state.party._replace(scouts=scouts), integer(_LATER_STEPS)
    return state._replace(party=party, is_loose=state.is_loose | True, steps_left=steps)


def sorted_out(probe: Probe, state: Search) -> Search:
    """Let the scouts go on until each is known to lead to a site, or has arrived elsewhere."""
    xp, count = namespace(state), len(state.is_loose)
    step_rounds, test_rounds = probe.rounds_for(count), probe.rounds_for(2 * count)

    def step(party: Party) -> Party:
        return party.told(
            probe.evaluate(party.scouts.trial), state.latest.frame.metric, step_rounds
        )

    def leg(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        state, steps, taken = carry
        end = state.party.rounds + steps * step_rounds
        party = probe.while_loop(lambda party: party.rounds < end, step, state.party)
        point, sites = party.scouts.point, state.sites
        rows = xp.where(steps == 0, sites.length - 1, sites.compared(point)[0])
        is_known = _is_in_bowl(
            probe, sites.frames.center[rows], sites.values[rows], point, state.best.is_mode
        )
        is_copy = symmetry.are_relabellings(state.best, point.position, point.value)
        is_high = state.is_swept & ~state.is_low(point.value)
        state = state._replace(
            party=party._replace(rounds=party.rounds + test_rounds),
            is_loose=state.is_loose & (~(is_known | is_copy | is_high) | state.tests_ridge),
            steps_left=state.steps_left - steps,
            copies=select(is_copy, point, state.copies),
        )
        return state, xp.maximum(_LEG, (taken + steps) // 2), taken + steps

    def goes_on(carry: tuple[Search, Array, Array]) -> Array:
        state, steps, _ = carry
        scouts = state.party.scouts
        is_loose = state.is_loose & (xp.isfinite(scouts.point.value) | state.tests_ridge)
        is_wanted = (is_loose & ((steps == 0) | (state.best.is_mode & ~scouts.has_arrived))).any()
        affordable = probe.affords(state.party.rounds + steps * step_rounds + test_rounds)
        return is_wanted & affordable & (steps <= state.steps_left) & ~state.is_lost

    first = state, xp.where(state.climbs, integer(0), integer(_LEG)), integer(0)
    return probe.while_loop(goes_on, leg, first)[0]


def _is_in_bowl(
    probe: Probe, centers: Array, depths: Array, scouts: Point, is_mode: Array
) -> Array:
    """Whether the straight way from each scout to its site falls, at its end and its thirds.

    Around a mode it must not level off either, for from a plateau the way to any mode is downhill.
    """
    xp, (count, size) = namespace(scouts), scouts.position.shape
    outward = scouts.position - centers
    found = probe.evaluate((centers + xp.stack([outward / 3, 2 * outward / 3])).reshape(-1, size))
    values = xp.concatenate([depths, found.value, scouts.value]).reshape(4, -1)
    gradients = xp.concatenate([found.gradient, scouts.gradient]).reshape(3, count, size)
    rises = xp.minimum(xp.diff(values, axis=0), (gradients * outward).sum(axis=2) / 3)
    bulges = values[1] - depths - _PLATEAU * (scouts.value - depths)
    slack = BUMP + rounding(scouts.value)
    return (rises > -slack).all(axis=0) & ((bulges < slack) | ~is_mode)
