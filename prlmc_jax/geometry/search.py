"""Search from many starts at once, and rank the modes that they find by mass.

One climb begins at the user's start, while scouts descend from others in the same rounds. A scout
from which the way to a known site is all downhill has nothing new to find. Any other goes on
until it arrives, and then begins a climb of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry import laplace
from prlmc_jax.geometry.frame import Frame
from prlmc_jax.geometry.laplace import Party, Probe, Site, rounded_up
from prlmc_jax.geometry.lbfgs import Lanes
from prlmc_jax.model.anywhere import Array, namespace, select, while_loop, with_row
from prlmc_jax.model.batching import Point
from prlmc_jax.model.potential import rounding

MOST_MODES = 4
NEGLIGIBLE = 0.01  # A mode with less weight moves a mean by little, and is left alone.

_SCATTER = 2.0  # Stan's and NumPyro's range of starts
_FEWEST_TRIALS, _FEWEST_SCOUTS, _MOST_SCOUTS = 16, 16, 64
_SCOUTS_NUMBERS = 2**16  # the most scouts times p, which bounds their memory
_SCOUTING_STEPS = 120  # Twice what ODE and hidden Markov models need. A funnel has no end.
_LEG = 3  # steps between tests of the way to a site
_BUMP = 1.0  # Chains cross a rise of this many nats at once.


class Modes(NamedTuple):
    """The modes that the search found, heaviest first. Unused rows have no weight."""

    positions: Array  # (MOST_MODES, p)
    values: Array  # (MOST_MODES,): the potential there
    weights: Array  # (MOST_MODES,), by Laplace's approximation

    @classmethod
    def unknown(cls, like: Array) -> "Modes":
        positions = namespace(like).zeros((MOST_MODES, len(like)), like.dtype)
        return cls(positions, positions[:, 0], positions[:, 0])

    def heaviest_first(self) -> "Modes":
        order = namespace(self).argsort(-self.weights, stable=True)
        return Modes(*(part[order] for part in self))


class Found(NamedTuple):
    frame: Frame
    modes: Modes
    positions: Array  # for each start, where its chains begin
    values: Array  # the potential there: infinite if the search could not begin
    rounds: Array


class _Search(NamedTuple):
    party: Party
    owners: Array  # for each scout, the site that it leads to, or -1
    steps: Array  # that the scouts have taken on their own
    best: Site
    positions: Array  # (MOST_MODES, p); these three have a row for each climb
    values: Array
    masses: Array
    count: Array
    next_start: Array
    done: Array


def noise_shape(starts: Array, width: int) -> tuple[int, int]:
    """The shape of the uniform numbers in ±1 that `search` needs."""
    return max(_num_scouts(starts, width), frames.LOW_RANK), starts.shape[1]


def search(
    evaluate: Callable[[Array], Point],
    width: int,
    starts: Array,
    noise: Array,
    max_rounds: Array,
    may_split: bool,
) -> Found:
    """Find where the chains should begin. `starts` has one row, or one for each chain.

    If they `may_split`, each keeps the mode of its own start, unless that is negligible.
    """
    xp, num_scouts = namespace(starts, noise), _num_scouts(starts, width)
    lanes = rounded_up(_FEWEST_TRIALS + num_scouts, width)
    probe = Probe(evaluate, width, lanes - num_scouts, lanes // width, noise, max_rounds)
    # Every other scout starts around the user's start, and the rest around the origin.
    anchors = select(np.arange(num_scouts) % 2 == 0, starts[:1], 0 * starts[:1])
    scattered = (anchors + _SCATTER * noise[:num_scouts])[len(starts) :]
    scouts = Lanes.starting(xp.concatenate([starts, scattered]))
    party = Party(scouts, xp.zeros(num_scouts, bool), np.int32(0))
    site = laplace.nowhere(starts[0])
    state = _Search(
        party=party,
        owners=xp.full(num_scouts, -1, np.int32),
        steps=np.int32(0),
        best=site,
        positions=xp.tile(starts[:1], (MOST_MODES, 1)),
        values=xp.full(MOST_MODES, site.value),
        masses=xp.full(MOST_MODES, site.mass),
        count=np.int32(0),
        next_start=starts[0],
        done=np.False_,
    )
    state = while_loop(lambda state: ~state.done, lambda state: _visit(probe, state), state)

    weights = xp.nan_to_num(xp.exp(state.masses - state.masses.max()))
    weights = weights / xp.maximum(weights.sum(), 1)
    is_owned = (state.owners >= 0) & (state.owners < state.count)
    owners = xp.where(is_owned, state.owners, 0)[: len(starts)]
    stays = is_owned[: len(starts)] & (weights[owners] >= NEGLIGIBLE) & may_split
    best, rounds = laplace.retreat(probe, state.best, state.party.rounds)
    stays &= best.is_mode | (state.masses[owners] != state.best.mass)
    own = state.positions[owners], state.values[owners]
    positions, values = select(stays, own, (best.frame.center[None], best.value[None]))
    values = xp.where(state.party.is_inside[: len(starts)], values, np.inf)
    modes = Modes(state.positions, xp.where(weights > 0, state.values, 0), weights).heaviest_first()
    return Found(laplace.starting_frame(best), modes, positions, values, rounds)


def _visit(probe: Probe, state: _Search) -> _Search:
    """Climb from the next start, record the site, and choose the start after it."""
    xp = namespace(state)
    site, party = laplace.climb(probe, state.next_start, state.party)
    apart = xp.abs(site.frame.coordinates(state.positions)).max(axis=1)
    is_known = (apart < 1) & (state.masses > -np.inf)
    # A tie, as between the labellings of a mixture, goes to the user's start.
    is_best = (state.count == 0) | (laplace.lead(site, state.best) > 0.5)
    is_new = is_best | (site.is_mode & ~is_known.any())
    # A site that is no mode counts only for as long as there is no better.
    is_outdone = is_best & (is_known | (~state.best.is_mode & (state.masses == state.best.mass)))
    masses = xp.where(is_outdone, -np.inf, state.masses)
    state = state._replace(
        party=party,
        best=select(is_best, site, state.best),
        positions=with_row(state.positions, state.count, site.frame.center),
        values=with_row(state.values, state.count, site.value),
        masses=with_row(masses, state.count, xp.where(is_new, site.mass, -np.inf)),
    )
    is_lost = ~xp.isfinite(state.best.value) | laplace.has_run_away(site.frame.scale, -site.value)
    state = _sorted_out(probe, state, site, is_lost)

    scouts = state.party.scouts
    is_loose = (state.owners < 0) & xp.isfinite(scouts.point.value)
    # With no mode in sight, scouts run down a neck and never arrive. The lowest are deepest in it.
    is_early = ~state.best.is_mode & (state.party.rounds < _SCOUTING_STEPS)
    is_ahead = state.best.is_mode & (scouts.point.value < state.best.value - _BUMP)
    is_candidate = is_loose & (scouts.has_arrived | is_early | is_ahead)
    ranked = xp.argsort(xp.where(is_candidate, scouts.point.value, np.inf), stable=True)
    chosen = ranked[xp.where(is_early, is_candidate.sum() // 2, 0)]
    count = state.count + 1
    return state._replace(
        owners=xp.where(is_candidate.any(), with_row(state.owners, chosen, count), state.owners),
        count=count,
        next_start=scouts.point.position[chosen],
        done=is_lost | ~is_candidate.any() | (count == MOST_MODES),
    )


def _sorted_out(probe: Probe, state: _Search, site: Site, is_lost: Array) -> _Search:
    """Let the scouts go on until each is known to lead to a site, or has arrived elsewhere."""
    xp, count = namespace(state), len(state.owners)
    step_rounds, test_rounds = (rounded_up(n * count, probe.width) // probe.width for n in (1, 2))

    def step(party: Party) -> Party:
        return party.told(probe.evaluate(party.scouts.trial), site.frame.metric, step_rounds)

    def leg(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        state, steps = carry
        end = state.party.rounds + steps * step_rounds
        party = while_loop(lambda party: party.rounds < end, step, state.party)
        is_owned = (state.owners < 0) & _leads_to(probe, site, party.scouts.point)
        state = state._replace(
            party=party._replace(rounds=party.rounds + test_rounds),
            owners=xp.where(is_owned, state.count, state.owners),
            steps=state.steps + steps,
        )
        return state, xp.maximum(_LEG, state.steps // 2)

    def goes_on(carry: tuple[_Search, Array]) -> Array:
        state, steps = carry
        scouts = state.party.scouts
        is_loose = (state.owners < 0) & xp.isfinite(scouts.point.value)
        is_wanted = (is_loose & ((steps == 0) | (state.best.is_mode & ~scouts.has_arrived))).any()
        affordable = state.party.rounds + steps * step_rounds + test_rounds <= probe.max_rounds
        return (
            is_wanted
            & affordable
            & ((steps == 0) | (state.steps + steps <= _SCOUTING_STEPS))
            & ~is_lost
        )

    return while_loop(goes_on, leg, (state, np.int32(0)))[0]


def _leads_to(probe: Probe, site: Site, scouts: Point) -> Array:
    """Whether the straight way from each scout to the site falls, at its end and its thirds."""
    xp, (count, size) = namespace(scouts), scouts.position.shape
    outward = scouts.position - site.frame.center
    thirds = site.frame.center + xp.stack([outward / 3, 2 * outward / 3])
    found = probe.evaluate(thirds.reshape(-1, size))
    values = xp.concatenate([xp.full(count, site.value), found.value, scouts.value]).reshape(4, -1)
    gradients = xp.concatenate([found.gradient, scouts.gradient]).reshape(3, count, size)
    rises = xp.minimum(xp.diff(values, axis=0), (gradients * outward).sum(axis=2) / 3)
    return (rises > -_BUMP - rounding(scouts.value)).all(axis=0)


def _num_scouts(starts: Array, width: int) -> int:
    wanted = min(max(width // 2, _FEWEST_SCOUTS), _MOST_SCOUTS, _SCOUTS_NUMBERS // starts.shape[1])
    return max(wanted, len(starts))
