"""The kernel of exact draws: a walker of generalised Hamiltonian Monte Carlo for each gradient."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.engine import ghmc
from prlmc_jax.engine.ghmc import Walkers
from prlmc_jax.engine.kernel import Evaluation, Moves, Proposal, count_jumps
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.batching import Point
from prlmc_jax.picard.window import Settled
from prlmc_jax.runtime import streams
from prlmc_jax.runtime.anywhere import Array, select
from prlmc_jax.transport.frame import Frame

# Exact draws are this much closer in time than the window's, so that every step of the longest
# length gives one. Such steps are nearly independent, and to skip some would waste their rounds.
_SPACING = 0.7


class State(NamedTuple):
    walkers: Walkers
    candidate: Point  # theirs, in the user's parameters
    modes: Array
    targets: Array  # the modes of the next points. A step of no length to another is a jump.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ExactKernel:
    """A `Kernel` whose chains each take one leapfrog step a round."""

    num_chains: int
    num_slots: ClassVar[int] = 1
    is_exact: ClassVar[bool] = True

    def begin(self, x: Array, modes: Array, points: Point) -> State:
        return State(ghmc.unstarted(x), points, modes, modes)

    def reframed(self, state: State, old: Frame, new: Frame) -> State:
        here = state.walkers.here
        x, gradient = new.coordinates_from(old, here.x), new.gradient(old.outward(here.gradient))
        walkers = ghmc.restarted(state.walkers, here._replace(x=x, gradient=gradient))
        return state._replace(walkers=walkers)

    def propose(self, tuning: Tuning, state: State) -> Proposal:
        lengths = jnp.where(state.walkers.duration[:, None] > 0, tuning.step_size, 0)
        spacing = _SPACING * jnp.asarray(tuning.spacing)
        return Proposal(ghmc.propose(state.walkers)[:, None], lengths, spacing, state.targets)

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
        (model, bent), x, lengths = evaluation, proposal.points[:, 0], proposal.lengths
        tip = Point(state.walkers.tip.x, state.walkers.tip.value, state.walkers.tip.gradient)
        found = Point(x, bent.value, tuning.frame.finite_gradient(x, bent.gradient))
        walkers, outcome = ghmc.decide(state.walkers, found, state.targets != state.modes)
        here, candidate = walkers.here, select(outcome.is_candidate, model, state.candidate)
        normals, picks = streams.normals(key, streams.NOISE, (len(x), x.shape[1] + 3), (len(x),))
        normals = normals.astype(x.dtype)
        refreshed = ghmc.refreshed(walkers, tuning.step_size, tuning.friction, normals)
        modes = targets = jnp.where(outcome.is_accepted, state.targets, state.modes)
        if tuning.mixture is not None:  # After each step, a mode is drawn to try a jump to.
            may_jump = tuning.mixture.is_joint & outcome.is_over & (lengths[:, 0] > 0)
            targets = jnp.where(
                may_jump, tuning.mixture.chosen(jax.scipy.special.ndtr(picks)), modes
            )
            refreshed = refreshed._replace(duration=refreshed.duration * (targets == modes))
        after = State(select(outcome.is_over, refreshed, walkers), candidate, modes, targets)

        is_active = most > 0
        is_over, is_moving = outcome.is_over & is_active, (lengths[:, 0] > 0) & is_active
        forces = (here.gradient - here.x)[:, None]
        settled = Settled(
            length=is_over.astype(jnp.int32),
            forces=forces,
            force_changes=jnp.zeros_like(forces),  # They measure a bias that these draws lack.
            velocities=here.velocity[:, None],
            diverged=outcome.diverged & is_active,
            turned_back=~outcome.is_accepted,
            left_support=jnp.zeros(len(x), bool),  # A wall is a jump like any other.
        )
        is_gap = (is_moving & outcome.is_typical)[:, None] & ~jnp.isfinite(model.gradient)
        return select(is_active, after, state), Moves(
            settled=settled,
            is_active=is_active,
            modes=modes,
            durations=jnp.where(is_over[:, None], lengths, 0),
            points=here.x[:, None],
            reached=candidate.at(np.s_[:, None]),
            errors=outcome.error[:, None],
            # The bend is worst where a path is rough, so the next fit needs those points too.
            is_telling=(is_moving & (outcome.is_typical | outcome.is_rough))[:, None],
            jumps=count_jumps(tuning, tip, found, is_moving & ~outcome.is_rough),
            gaps=is_gap.sum(axis=0, dtype=x.dtype),
        )
