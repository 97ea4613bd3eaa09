"""The Metropolis-adjusted kernel: a walker of generalised HMC for each gradient of a round."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, namespace, uniform_from
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.sampler import ghmc
from prlmc_jax.sampler.kernel import Draw, Evaluation, Outcome, Proposal
from prlmc_jax.sampler.statistics import Statistics, count_jumps
from prlmc_jax.sampler.tuning import Tuning
from prlmc_jax.transport.mixture import MOST_MODES

# These draws are this much closer in time than unadjusted ones, so that every step of the longest
# length gives one. Such steps are nearly independent, and to skip some would waste their rounds.
_SPACING = 0.7


class State(NamedTuple):
    walkers: ghmc.Walkers
    modes: Array
    targets: Array  # the modes of the next points. A step of no length to another is a jump.
    clock: Array  # the time since the last draw, in units of the spacing
    diverging: Array  # since the last draw


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class WalkerKernel:
    """A `Kernel` whose chains each take one leapfrog step a round."""

    num_chains: int
    num_slots: ClassVar[int] = 1

    def num_normals(self, size: int) -> int:
        return 1 + 3 + size

    def begin(self, tuning: Tuning, start: Evaluation, normals: Array) -> State:
        xp, modes = namespace(normals), start.modes
        walkers = ghmc.unstarted(tuning.umbrella.widened(start.seen), start.model)
        is_known = xp.isfinite(start.model.value)
        rates = tuning.step_sizes[modes], tuning.friction
        walkers = ghmc.refreshed(walkers, is_known, *rates, normals[:, 1:])
        # With any other clock, a slow one would give too few draws or too many in a short window.
        return State(walkers, modes, modes, uniform_from(normals[:, 0]), modes < 0)

    def propose(self, tuning: Tuning, state: State) -> Proposal:
        x, memo = ghmc.propose(state.walkers)
        return Proposal(x, state.targets, memo)

    def update(
        self, tuning: Tuning, state: State, proposal: Proposal, found: Evaluation, normals: Array
    ) -> tuple[State, Outcome]:
        xp, before = namespace(normals), state.walkers
        seen = tuning.umbrella.widened(found.seen)
        walkers, verdict = ghmc.decide(before, proposal.memo, seen, found.model)
        here, is_moving, modes = walkers.here, before.duration > 0, state.modes
        has_stepped, targets = verdict.is_over & is_moving, modes
        if len(tuning.step_sizes) > 1:  # After each step, a mode is drawn to try a jump to.
            modes = xp.where(verdict.is_accepted, state.targets, modes)
            # That ends a walker's flight, so with short steps it is done once in a unit of time.
            uniform = uniform_from(normals[:, 0]) / xp.minimum(tuning.step_size, 1)
            is_due = tuning.may_jump & has_stepped & (uniform < 1)
            targets = xp.where(is_due, tuning.mixture.chosen(uniform), modes)
        steps = tuning.step_sizes[modes]
        walkers = ghmc.refreshed(walkers, verdict.is_over, steps, tuning.friction, normals[:, 1:])
        walkers = walkers._replace(duration=walkers.duration * (targets == modes))

        # A step counts for the same time in every mode, or those with long ones would gain draws.
        step_size = tuning.step_size
        durations = step_size * has_stepped
        pace = xp.minimum(durations * tuning.umbrella.mean / (_SPACING * tuning.spacing), 1)
        weights = tuning.umbrella.weights(here.seen.position)
        clock = state.clock + pace / weights
        is_draw, diverging = clock >= 1, state.diverging | verdict.diverged
        acceptance = xp.exp(-xp.maximum(verdict.error, 0))
        draws = Draw(here.model.position, -here.model.value, diverging, steps, acceptance)

        # At equilibrium this has the mean of 1 - min(1, exp(-error)). Unlike that, it also shows a
        # step to be too long while the chains drift in a way that makes every error negative.
        rejections = durations * xp.tanh(abs(verdict.error) / 2)
        is_in = (modes[:, None] == np.arange(MOST_MODES, dtype=np.int32)).astype(durations.dtype)
        is_watched = is_moving & ~verdict.is_rough
        statistics = Statistics(
            time=durations.sum(),
            chain_rounds=self.num_chains,
            slots=verdict.is_over.sum(),
            divergences=verdict.diverged.sum(),
            kinetic=dot(durations, here.velocity * here.velocity),
            virial=dot(durations, here.seen.position * here.seen.gradient),
            jumps=count_jumps(before.tip.seen, seen, is_watched, tuning.round_off),
            rejections=rejections.sum(),
            gaps=dot(
                durations * verdict.is_typical / step_size, ~xp.isfinite(found.model.gradient)
            ),
            visits=dot(durations, is_in),
            losses=dot(rejections + step_size * ~verdict.is_over, is_in),
        )
        # A map is worst where a path is rough, so the next fit needs those points too.
        is_telling = is_moving & (verdict.is_typical | verdict.is_rough)
        after = State(walkers, modes, targets, clock % 1, diverging & ~is_draw)
        return after, Outcome(draws, is_draw, is_telling, weights, statistics)

    def points(self, state: State) -> Point:
        return state.walkers.here.model
