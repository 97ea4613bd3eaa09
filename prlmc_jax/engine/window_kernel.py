"""The kernel of warm-up and of unadjusted draws: a sliding Picard window for each chain."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.engine.kernel import Evaluation, Moves, Proposal, count_jumps, is_settled
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Point
from prlmc_jax.picard import dynamics, window
from prlmc_jax.picard.window import Window
from prlmc_jax.runtime import streams
from prlmc_jax.runtime.anywhere import Array
from prlmc_jax.transport.frame import Frame


class State(NamedTuple):
    windows: Window
    modes: Array  # With no accept step, no chain can leave its own.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class WindowKernel:
    """A `Kernel` whose slots are the paper's randomized midpoints."""

    num_chains: int
    num_slots: int
    is_exact: ClassVar[bool] = False

    def begin(self, x: Array, modes: Array, points: Point) -> State:
        return State(window.empty(x, self.num_slots), modes)

    def reframed(self, state: State, old: Frame, new: Frame) -> State:
        start, last_point = state.windows.start, state.windows.last_point
        x, last_point = new.coordinates_from(old, jnp.stack([start[:, 0], last_point]))
        windows = state.windows._replace(start=start.at[:, 0].set(x), last_point=last_point)
        return state._replace(windows=windows)

    def propose(self, tuning: Tuning, state: State) -> Proposal:
        flow = dynamics.oscillator(tuning.friction)
        path = jax.vmap(functools.partial(window.guess, flow))(state.windows)
        return Proposal(path.points, path.slots.length, tuning.spacing, state.modes, path)

    def absorb(
        self,
        key: jax.Array,
        tuning: Tuning,
        state: State,
        proposal: Proposal,
        evaluation: Evaluation,
        is_draw: jax.Array,
        most: jax.Array,
    ) -> tuple[State, Moves]:
        points, lengths, _, modes, guessed = proposal
        num_chains, _, size = points.shape
        model, bent = jax.tree.map(
            lambda part: part.reshape(num_chains, -1, *part.shape[1:]), evaluation
        )
        forces = tuning.frame.gradient(bent.gradient) - points
        forces = jnp.where(jnp.isfinite(bent.value)[..., None], forces, jnp.nan)
        # An error in a midpoint reaches the path only through its force, but a draw in full.
        strictness = jnp.where(is_draw, 0.5, jnp.ones_like(lengths))
        tolerance = jnp.sqrt(tuning.target_bias / 2) * strictness
        shapes = (*lengths.shape, window.num_normals(size)), (num_chains, size)
        normals, velocities = streams.normals(key, streams.NOISE, *shapes)
        fresh = tuning.step_size, normals, velocities.astype(points.dtype)
        windows, settled = jax.vmap(window.slide, (0, 0, 0, 0, None, 0, None, 0, 0))(
            state.windows, guessed, forces, tolerance, tuning.hottest, most, *fresh
        )
        is_final, path = is_settled(settled), Point(points, bent.value, settled.forces + points)
        durations = jnp.where(is_final & ~settled.turned_back[:, None], lengths, 0)
        starts, ends = path.at(np.s_[:, :-1]), path.at(np.s_[:, 1:])
        return State(windows, modes), Moves(
            settled=settled,
            is_active=settled.length > 0,
            modes=modes,
            durations=durations,
            points=points,
            reached=model,
            errors=jnp.zeros_like(lengths),
            # Points with a huge force are kept for the next fit, since the bend is worst there.
            is_telling=is_final & (lengths > 0) & ~settled.left_support[:, None],
            jumps=count_jumps(tuning, starts, ends, durations[:, 1:] > 0),
            gaps=jnp.zeros(size, points.dtype),
        )
