"""The unadjusted kernel: a sliding Picard window of randomized midpoints for each chain."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.picard import dynamics, window
from prlmc_jax.picard.window import Settled, Window
from prlmc_jax.runtime.arrays import Array, namespace, select
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.sampler.kernel import Draw, Evaluation, Outcome, Proposal
from prlmc_jax.sampler.statistics import Statistics, count_jumps
from prlmc_jax.sampler.tuning import Tuning

# A slot of length δ over which the force changes by Δg adds this times δ²·Δg² to the variance of
# the velocity. The random time of its kick explains 1/14. Kinks and a guessed force add the
# rest: the kinetic temperatures of smooth and kinked laws read from 1/6 to 1/3.
_HEATING = 1 / 4


class State(NamedTuple):
    windows: Window
    modes: Array  # With no accept step, no chain can leave its own.
    point: Point  # the last that settled inside the support with no divergence, as the user has it
    clock: Array  # the time since the last draw, in units of the spacing
    diverging: Array  # since the last draw
    heat_direction: Array  # (p,): the sum so far of that statistic


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class WindowKernel:
    """A `Kernel` whose slots are the paper's randomized midpoints."""

    num_chains: int
    num_slots: int
    stops_at_draws: bool = False  # for a caller who takes one draw at a time

    def num_normals(self, size: int) -> int:
        return size + self.num_slots * window.num_normals(size)

    def begin(self, tuning: Tuning, start: Evaluation, normals: Array) -> State:
        xp, (x, _, gradient) = namespace(normals), start.seen
        is_known, (velocity, fresh) = start.model.is_finite(), self._split(normals, x.shape[1])
        force = xp.where(is_known[:, None], gradient - x, 0)
        windows = window.begun(x, velocity, force, tuning.step_size * is_known, fresh)
        clock = xp.full_like(start.model.value, 0.5)
        return State(windows, start.modes, start.model, clock, clock < 0, 1e-15 * tuning.hottest)

    def propose(self, tuning: Tuning, state: State) -> Proposal:
        path = window.guess(dynamics.oscillator(tuning.friction), state.windows)
        modes = namespace(state.modes).tile(state.modes, self.num_slots)
        return Proposal(_rows(path.points), modes, path)

    def update(
        self, tuning: Tuning, state: State, proposal: Proposal, found: Evaluation, normals: Array
    ) -> tuple[State, Outcome]:
        xp, lengths, (x, value, gradient) = namespace(normals), state.windows.lengths, found.seen
        clocks = state.clock + (lengths / tuning.spacing).cumsum(axis=0)
        passed = xp.floor(xp.concatenate([state.clock[None], clocks]))
        is_due = passed[1:] > passed[:-1]
        most = (passed[:-1] < (1 if self.stops_at_draws else np.inf)).sum(axis=0, dtype=np.int32)
        forces = xp.where(found.model.is_finite()[:, None], gradient - x, np.nan)
        # An error in a midpoint reaches the path only through its force, but a draw in full.
        tolerance = xp.sqrt(tuning.target_bias / 2) * xp.where(is_due, 0.5, xp.ones_like(lengths))
        velocity, fresh = self._split(normals, x.shape[1])
        windows, settled = window.slide(
            *(state.windows, proposal.memo, forces.reshape(*lengths.shape, -1), tolerance),
            *(tuning.hottest, most, tuning.step_size, fresh, velocity),
        )
        is_final = np.arange(self.num_slots, dtype=np.int32)[:, None] < settled.length
        durations = xp.where(is_final & ~settled.turned_back, lengths, 0)

        # A chain may go on through a point where it diverged, but that point is no draw.
        chains, stays = np.arange(self.num_chains), settled.turned_back | settled.diverged
        before = state.point.at(np.tile(chains, self.num_slots))
        points = select(xp.tile(stays, self.num_slots), before, found.model)
        diverging, is_draw = state.diverging | settled.diverged, is_final & is_due
        marks = _rows(diverging & (passed[:-1] == 0))
        draws = Draw(points.position, -points.value, marks, _rows(lengths), xp.ones_like(value))

        path = Point(x, value, _rows(settled.forces) + x)
        hottest = state.heat_direction / xp.linalg.norm(state.heat_direction)
        statistics = _statistics(tuning, settled, path, _rows(durations), hottest)
        last = (settled.length - 1) * self.num_chains + chains.astype(np.int32)
        after = State(
            windows=windows,
            modes=state.modes,
            point=points.at(last),
            clock=_rows(clocks)[last] % 1,
            diverging=diverging & ~is_draw.any(axis=0),
            heat_direction=state.heat_direction + statistics.heat_direction,
        )
        # Points with a huge force are kept for the next fit, since the map is worst there.
        is_telling = is_final & (lengths > 0) & ~settled.left_support
        by_row = _rows(is_draw), _rows(is_telling), xp.ones_like(value)
        return after, Outcome(draws, *by_row, statistics)

    def points(self, state: State) -> Point:
        return state.point

    def _split(self, normals: Array, size: int) -> tuple[Array, Array]:
        """A velocity for each chain, and the normals of new slots."""
        fresh = normals[:, size:].reshape(self.num_chains, self.num_slots, -1)
        return normals[:, :size], fresh.swapaxes(0, 1)


def _statistics(
    tuning: Tuning, settled: Settled, path: Point, durations: Array, hottest: Array
) -> Statistics:
    """The sums over one round. `hottest` is a unit vector, chosen without seeing this round."""
    xp, count = namespace(durations), len(settled.length)
    # Friction drains excess variance at the rate 2·friction.
    weights = xp.sqrt(_HEATING * durations / (2 * tuning.friction))
    changes = _rows(settled.force_changes) * weights[:, None]
    along, virial = dot(changes, hottest), path.position * path.gradient
    worst_virial = dot(path.position, hottest) * dot(path.gradient, hottest) - 1
    moves = path.at(np.s_[:-count]), path.at(np.s_[count:]), durations[count:] > 0
    return Statistics(
        time=durations.sum(),
        chain_rounds=count,
        slots=settled.length.sum(),
        divergences=settled.diverged.sum(),
        exits=settled.left_support.sum(),
        heat=dot(durations, changes**2),
        worst_heat=dot(durations, along**2),
        heat_direction=dot(durations * along, changes),
        kinetic=dot(durations, _rows(settled.velocities) ** 2),
        virial=dot(durations, virial),
        virial_squared=dot(durations, virial**2),
        exit_speeds=xp.where(settled.left_support[:, None], settled.velocities[0] ** 2, 0).sum(0),
        jumps=count_jumps(*moves, tuning.round_off),
        worst_virial=dot(durations, worst_virial),
        worst_virial_squared=dot(durations, worst_virial**2),
    )


def _rows(by_slot: Array) -> Array:
    return by_slot.reshape(-1, *by_slot.shape[2:])
