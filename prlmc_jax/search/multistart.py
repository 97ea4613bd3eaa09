"""Search from many starts at once, and rank the modes that they find by mass.

One climb begins at the user's start, while scouts descend from others in the same rounds. A scout
that stands in the bowl of a known site has nothing new to find. Any other goes on until it
arrives, and then begins a climb of its own. When none is left, a wider `sweep` sends out new
scouts, and does so again for as long as that finds modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import (
    FALSE,
    Array,
    namespace,
    select,
    when,
    with_row,
)
from prlmc_jax.search import laplace, scouting, sweep, symmetry
from prlmc_jax.search.curvature import Probe, rounded_up
from prlmc_jax.search.lbfgs import Lanes
from prlmc_jax.search.sites import MOST_SITES, NOTICEABLE, Modes
from prlmc_jax.search.state import Search, begun
from prlmc_jax.transport import frame as frames
from prlmc_jax.transport.frame import Frame
from prlmc_jax.transport.mixture import Mixture

_SCATTER = 2.0  # Stan's and NumPyro's range of starts
_FEWEST_TRIALS, _FEWEST_SCOUTS, _MOST_SCOUTS = 16, 16, 64
_SCOUTS_NUMBERS = 2**16  # the most scouts times p, which bounds their memory
_USUAL_CLIMBS = 4  # Each peak that is found earns two more, from scouts about as low as the best.
_PATIENCE, _MOST_SWEEPS = 3, 8  # Once there is a second peak, so many sweeps must find no new mode.


class Found(NamedTuple):
    frame: Frame  # at whose center the chains begin
    value: Array  # the potential there: infinite if a start is outside the support
    modes: Modes
    mixture: Mixture | None  # None if it is known that there is one mode to sample
    rounds: Array


def noise_shape(starts: Array, width: int) -> tuple[int, int]:
    """The shape of the uniform numbers in ±1 that `search` needs."""
    count = sweep.POINTS_A_SCOUT * _num_scouts(starts, width)
    return max(count, frames.LOW_RANK), starts.shape[1]


def search(
    evaluate: Callable[[Array], Point],
    width: int,
    starts: Array,
    noise: Array,
    max_rounds: Array,
    has_time: Callable[[], bool],
    agreed: Callable[[Array], Array],
) -> Found:
    """Find the modes, and where the chains should begin. `starts` has one row or more."""
    probe, scouts = equipped(evaluate, width, starts, noise, max_rounds, has_time, agreed)
    first = begun(Lanes.starting(scouts), starts[0])
    pool = noise[: sweep.POINTS_A_SCOUT * len(scouts)]

    def turn(state: Search) -> Search:
        state = when(agreed(state.climbs), lambda state: _climbed(probe, state), state)
        state = when(agreed(state.sweeps), lambda state: scouting.swept(probe, pool, state), state)
        state = when(state.tests_ridge, lambda state: scouting.nudged(pool, state), state)
        state = scouting.sorted_out(probe, state)
        are_inside = state.party.is_inside[: len(starts)].all() & (state.num_sweeps == 0)
        return _planned(probe, state._replace(are_inside=state.are_inside | are_inside))

    def goes_on(state: Search) -> Array:
        return state.climbs | state.sweeps | state.tests_ridge

    return _concluded(probe, probe.while_loop(goes_on, turn, first))


def equipped(
    evaluate: Callable[[Array], Point], width: int, starts: Array, noise: Array, *limits: Any
) -> tuple[Probe, Array]:
    """The probe for a `search` with these arguments, and the rows at which its scouts begin."""
    xp, num_scouts = namespace(starts, noise), _num_scouts(starts, width)
    lanes = rounded_up(_FEWEST_TRIALS + num_scouts, width)
    signs = noise[: max(num_scouts, frames.LOW_RANK)]
    probe = Probe(evaluate, width, lanes - num_scouts, lanes // width, signs, *limits)
    # Every other scout starts around the user's start, and the rest around the origin.
    anchors = select(np.arange(num_scouts) % 2 == 0, starts[:1], 0 * starts[:1])
    scattered = (anchors + _SCATTER * noise[:num_scouts])[len(starts) :]
    return probe, xp.concatenate([starts, scattered])


def _concluded(probe: Probe, state: Search) -> Found:
    xp, slab = namespace(state), state.slab
    sites = when(slab.mass > -np.inf, lambda sites: sites.plus(slab, slab.mass), state.sites)
    modes, mixture = sites.held(state.is_crowded)
    best, rounds = laplace.retreat(probe, state.best, state.party.rounds)
    frame, value = best.frame, best.value
    if mixture is not None:
        heaviest = mixture.component(0).frame, modes.values[0]
        frame, value = select(mixture.is_used, heaviest, (frame, value))
    num_labels = xp.where(state.is_ridge, 1, symmetry.num_labels(state.best, *state.copies[:2]))
    modes = modes._replace(num_labels=num_labels, is_ridge=state.is_ridge)
    return Found(frame, xp.where(state.are_inside, value, np.inf), modes, mixture, rounds)


def _climbed(probe: Probe, state: Search) -> Search:
    """Climb from the next start, and record the site."""
    xp, sites = namespace(state), state.sites
    site, party = laplace.climb(probe, state.next_start, state.party)
    is_known = sites.holding(site)
    peak = Point(*(part[None] for part in (*site.peak(), site.gradient)))
    is_copy = symmetry.are_relabellings(state.best, *peak[:2])
    is_row = is_copy & (np.arange(len(state.is_loose)) == sites.length)
    # A tie, as between the labellings of a mixture, goes to the user's start.
    is_best = (sites.length == 0) | ((laplace.lead(site, state.best) > 0.5) & ~is_copy[0])
    is_new = is_best | (site.is_mode & ~is_known.any() & ~is_copy[0])
    # A site that is no mode counts only for as long as there is no better.
    is_outdone = is_best & (is_known | (~state.best.is_mode & (sites.masses == state.best.mass)))
    is_outdone |= is_best & ~site.is_mode
    sites = sites._replace(masses=xp.where(is_outdone, -np.inf, sites.masses))
    best = select(is_best, site, state.best)
    return state._replace(
        party=party,
        best=best,
        latest=site,
        sites=sites.plus(site, xp.where(is_new & (is_best | best.is_mode), site.mass, -np.inf)),
        copies=select(is_row, peak, state.copies),
    )


def _planned(probe: Probe, state: Search) -> Search:
    """Choose the next turn: a climb from a scout, or else a sweep, or last a test for a ridge."""
    xp, scouts, best, sites = namespace(state), state.party.scouts, state.best, state.sites
    values, num_peaks = scouts.point.value, (sites.masses > -np.inf).sum()
    is_low = best.is_mode & state.is_low(values)
    # Slow scouts that are low, or many, get a climb too, for as long as those end somewhere new.
    is_slow = state.is_loose & ~scouts.has_arrived & best.is_mode
    is_slow &= is_low | (2 * is_slow.sum() > len(values))
    is_slow &= 3 * (num_peaks + state.has_copies) > 2 * sites.length
    has_arrived = (
        state.is_loose
        & scouts.has_arrived
        & (sites.length < _USUAL_CLIMBS + 2 * num_peaks * is_low)
    )
    is_ahead = state.is_loose & best.is_mode & (values < best.value - scouting.BUMP)
    is_candidate = (has_arrived | is_slow | is_ahead) & xp.isfinite(values)
    chosen = xp.argmin(xp.where(is_candidate, values, np.inf))

    cost = probe.rounds_for(sweep.POINTS_A_SCOUT * len(values))
    goes_on = ~state.is_lost & ~state.tests_ridge & probe.affords(state.party.rounds + cost)
    is_full = sites.length == MOST_SITES - 1  # The last row is the slab's.
    climbs = goes_on & is_candidate.any() & ~is_full & ~(best.is_mode & (state.num_sweeps == 0))
    is_rugged = (num_peaks > 1) & (state.idle_sweeps < _PATIENCE)
    num_copies = symmetry.are_relabellings(best, *state.copies[:2]).sum()
    is_rugged |= state.has_copies & (4 * num_copies < len(values))  # Few may not show all labels.
    is_fruitful = (is_rugged | (sites.num_modes() > state.num_modes)) & (
        state.num_sweeps < _MOST_SWEEPS
    )
    sweeps = goes_on & ~climbs & ~is_full & best.is_mode & is_fruitful
    is_tied = symmetry.ties(sites.depths, best.peak()[1]) & (sites.masses != best.mass)
    is_symmetric = state.has_copies | (is_tied & (sites.masses > -np.inf)).any()
    is_ridge = state.tests_ridge & symmetry.is_ridge(best, scouts.point)
    # Scouts that have arrived take their turns from the lowest, so those that are left are poorer.
    has_more = is_slow.any() | (is_candidate.any() & (sites.weights()[-4:].sum() > NOTICEABLE))
    return state._replace(
        is_loose=with_row(state.is_loose, xp.where(climbs, chosen, len(values)), FALSE),
        sites=sites._replace(masses=xp.where(is_ridge & is_tied, -np.inf, sites.masses)),
        is_ridge=is_ridge,
        is_crowded=xp.where(state.tests_ridge, state.is_crowded & ~is_ridge, is_full & has_more),
        next_start=scouts.point.position[chosen],
        climbs=climbs,
        sweeps=sweeps,
        tests_ridge=goes_on & ~climbs & ~sweeps & is_symmetric,
    )


def _num_scouts(starts: Array, width: int) -> int:
    wanted = min(max(width // 2, _FEWEST_SCOUTS), _MOST_SCOUTS, _SCOUTS_NUMBERS // starts.shape[1])
    return max(wanted, len(starts), 2)
