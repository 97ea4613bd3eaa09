"""One round of all chains: `propose` points, evaluate them in one batch, and `absorb` the findings.

The two halves know no model, so all models of one size share their compiled code.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.geometry.bend import Bend
from prlmc_jax.geometry.frame import Frame
from prlmc_jax.model import streams
from prlmc_jax.model.anywhere import Array, compiled, namespace, select, when
from prlmc_jax.model.batching import Batching, Point, Setup, one_batch
from prlmc_jax.model.potential import rounding
from prlmc_jax.picard import dynamics, window
from prlmc_jax.picard.window import Settled, Window
from prlmc_jax.sampler import metropolis
from prlmc_jax.sampler.metropolis import Walkers
from prlmc_jax.sampler.tuning import Tuning

# Exact draws are this much closer in time than the window's, so that every step of the longest
# length gives one. Such steps are nearly independent, and to skip some would waste their rounds.
_EXACT_SPACING = 0.7


class Draw(NamedTuple):
    """A point where the density has been evaluated, so it lies in the support."""

    position: Array
    logdensity: Array
    diverging: Array  # whether the chain diverged since its previous draw
    step_size: Array
    acceptance: Array  # the probability, at the step that gave the draw; 1 with no Metropolis test


class Exact(NamedTuple):
    """The state of the exact kernel."""

    walkers: Walkers
    candidate: Point  # theirs, in the user's parameters


class Chains(NamedTuple):
    """Every field has a leading axis of chains."""

    inner: Window | Exact
    clock: Array  # the time since the last draw, in units of the spacing
    point: Point  # the last that settled inside the support with no divergence, as the user has it
    diverging: Array  # since the last draw


class Evaluation(NamedTuple):
    model: Point  # in the user's parameters
    bent: Point  # in those on which the frame acts


class Moves(NamedTuple):
    """What a kernel made of a round. Arrays lead with (chain, slot), unless they say otherwise."""

    settled: Settled
    is_active: jax.Array  # (chain,): whether it had room to go on
    durations: jax.Array  # the time that each slot adds to the run's statistics, once it settles
    points: jax.Array  # in the frame
    reached: Point  # the same, in the user's parameters
    errors: jax.Array  # in energy, as the accept step sees them; 0 if there is none
    is_telling: jax.Array  # whether the point that was evaluated belongs in the history
    jumps: jax.Array  # (p,): moves over which f defied its gradient, shared among the coordinates
    gaps: jax.Array  # (p,): points in the mass where this part of the gradient was not finite


class Round(NamedTuple):
    moves: Moves
    draws: Draw
    is_draw: jax.Array


def begin(setup: Setup, tuning: Tuning, points: Point) -> Chains:
    """Chains at these points of the model, one each."""
    xp = namespace(points, tuning)
    bend: Bend | None = tuning.bend
    x = tuning.frame.coordinates(
        points.position if bend is None else bend.coordinates(points.position)
    )
    if setup.exact:
        inner: Window | Exact = Exact(metropolis.unstarted(x), points)
    else:
        inner = window.empty(x, setup.num_midpoints)
    return Chains(inner, xp.zeros_like(points.value), points, xp.zeros(len(x), bool))


def reframe(chains: Chains, old: Frame, new: Frame) -> Chains:
    """The same chains in another frame. They keep their velocities and noise."""
    inner = chains.inner

    def moved(x: Array) -> Array:
        return new.shrunk(old.displacement(x) + (old.center - new.center))

    if isinstance(inner, Exact):
        here = inner.walkers.here
        here = here._replace(x=moved(here.x), gradient=new.gradient(old.outward(here.gradient)))
        walkers = metropolis.restarted(inner.walkers, here)
        return chains._replace(inner=inner._replace(walkers=walkers))
    start = namespace(chains, new).stack([moved(inner.start[:, 0]), inner.start[:, 1]], axis=1)
    return chains._replace(inner=inner._replace(start=start, last_point=moved(inner.last_point)))


def propose(tuning: Tuning, chains: Chains) -> tuple[Any, jax.Array]:
    """What the kernel has in mind, and the u that it needs evaluated, shape (width, p)."""
    if isinstance(chains.inner, Exact):
        x = metropolis.propose(chains.inner.walkers)
        return x, tuning.frame.position(x)
    flow = dynamics.oscillator(tuning.friction)
    guessed = jax.vmap(functools.partial(window.guess, flow))(chains.inner)
    return guessed, tuning.frame.position(guessed.points.reshape(-1, guessed.points.shape[-1]))


def evaluate(potential: Partial, batching: Batching, bend: Bend | None, u: Array) -> Evaluation:
    is_bent = bend is not None and bend.is_used
    model = one_batch(potential, batching, when(is_bent, functools.partial(_to_model, bend), u))
    return Evaluation(model, when(is_bent, functools.partial(_from_model, bend), model))


@compiled
def _to_model(bend: Bend, u: Array) -> Array:
    return bend._replace(is_used=True).position(u)


@compiled
def _from_model(bend: Bend, points: Point) -> Point:
    return bend._replace(is_used=True).pulled_back(points)


def absorb(
    key: jax.Array,
    tuning: Tuning,
    chains: Chains,
    proposal: Any,
    evaluation: Evaluation,
    room: jax.Array,
) -> tuple[Chains, Round]:
    """Advance every chain, each by no more than its `room` for draws."""
    # Draws are evenly spaced in time. Rounds are not: they crowd where the target is hard.
    if isinstance(chains.inner, Exact):
        lengths = jnp.where(chains.inner.walkers.duration[:, None] > 0, tuning.step_size, 0)
        spacing = _EXACT_SPACING * tuning.spacing
    else:
        lengths, spacing = proposal.slots.length, tuning.spacing
    clocks = jnp.cumsum(jnp.column_stack([chains.clock, lengths / spacing]), axis=1)
    draws_due = jnp.floor(clocks)
    is_due = draws_due[:, 1:] > draws_due[:, :-1]
    most = jnp.sum(draws_due[:, :-1] < room[:, None], axis=1, dtype=jnp.int32)
    inner: Window | Exact
    if isinstance(chains.inner, Exact):
        inner, moves = _walk(key, tuning, chains.inner, proposal, evaluation, lengths, most > 0)
    else:
        inner, moves = _slide(key, tuning, chains.inner, proposal, evaluation, is_due, most)
    settled = moves.settled
    # A chain may go on through a point where it diverged, but that point is no draw.
    stays = settled.turned_back | settled.diverged
    points = select(stays, chains.point.at(np.s_[:, None]), moves.reached)

    diverging = chains.diverging | settled.diverged
    draws = Draw(
        position=points.position,
        logdensity=-points.value,
        diverging=diverging[:, None] & (draws_due[:, :-1] == 0),
        step_size=lengths,
        acceptance=jnp.exp(-jnp.maximum(moves.errors, 0)),
    )
    is_draw = _is_settled(settled) & is_due
    at_head = functools.partial(_at_head, settled.length)
    chains = Chains(
        inner=inner,
        clock=at_head(chains.clock, (clocks - draws_due)[:, 1:]),
        point=jax.tree.map(at_head, chains.point, points),
        diverging=diverging & ~is_draw.any(axis=1),
    )
    return chains, Round(moves, draws, is_draw)


def _slide(
    key: jax.Array,
    tuning: Tuning,
    windows: Any,
    guessed: window.Path,
    evaluation: Evaluation,
    is_due: jax.Array,
    most: jax.Array,
) -> tuple[Window, Moves]:
    points, lengths = guessed.points, guessed.slots.length
    num_chains, _, size = points.shape
    model, bent = jax.tree.map(
        lambda part: part.reshape(num_chains, -1, *part.shape[1:]), evaluation
    )
    forces = tuning.frame.gradient(bent.gradient) - points
    forces = jnp.where(jnp.isfinite(bent.value)[..., None], forces, jnp.nan)
    # An error in a midpoint reaches the path only through its force, but reaches a draw in full.
    tolerance = jnp.sqrt(tuning.target_bias / 2) * jnp.where(is_due, 0.5, jnp.ones_like(lengths))
    shapes = (*lengths.shape, window.num_normals(size)), (num_chains, size)
    normals, velocities = streams.normals(key, window.NOISE, *shapes)
    fresh = tuning.step_size, normals, velocities.astype(points.dtype)
    windows, settled = jax.vmap(window.slide, (0, 0, 0, 0, None, 0, None, 0, 0))(
        windows, guessed, forces, tolerance, tuning.hottest, most, *fresh
    )
    is_settled, path = _is_settled(settled), Point(points, bent.value, settled.forces + points)
    durations = jnp.where(is_settled & ~settled.turned_back[:, None], lengths, 0)
    return windows, Moves(
        settled=settled,
        is_active=settled.length > 0,
        durations=durations,
        points=points,
        reached=model,
        errors=jnp.zeros_like(lengths),
        # Points with a huge force are kept for the next fit, since the present bend is worst there.
        is_telling=is_settled & (lengths > 0) & ~settled.left_support[:, None],
        jumps=_jumps(tuning, path.at(np.s_[:, :-1]), path.at(np.s_[:, 1:]), durations[:, 1:] > 0),
        gaps=jnp.zeros(size, points.dtype),
    )


def _walk(
    key: jax.Array,
    tuning: Tuning,
    before: Exact,
    x: jax.Array,
    evaluation: Evaluation,
    lengths: jax.Array,
    is_active: jax.Array,
) -> tuple[Exact, Moves]:
    (model, bent), (num_chains, size) = evaluation, x.shape
    tip = Point(before.walkers.tip.x, before.walkers.tip.value, before.walkers.tip.gradient)
    found = Point(x, bent.value, tuning.frame.finite_gradient(x, bent.gradient))
    walkers, outcome = metropolis.decide(before.walkers, found)
    here, candidate = walkers.here, select(outcome.is_candidate, model, before.candidate)
    (normals,) = streams.normals(key, x.dtype, (num_chains, size + 3))
    refreshed = metropolis.refreshed(walkers, tuning.step_size, tuning.friction, normals)
    after = Exact(select(outcome.is_over, refreshed, walkers), candidate)

    is_over, is_moving = outcome.is_over & is_active, (lengths[:, 0] > 0) & is_active
    forces = (here.gradient - here.x)[:, None]
    settled = Settled(
        length=is_over.astype(jnp.int32),
        forces=forces,
        force_changes=jnp.zeros_like(forces),  # They measure heat, which the accept step removes.
        velocities=here.velocity[:, None],
        diverged=outcome.diverged & is_active,
        turned_back=~outcome.is_accepted,
        left_support=jnp.zeros(num_chains, bool),  # A wall is a jump like any other.
    )
    is_gap = (is_moving & outcome.is_typical)[:, None] & ~jnp.isfinite(model.gradient)
    return select(is_active, after, before), Moves(
        settled=settled,
        is_active=is_active,
        durations=jnp.where(is_over[:, None], lengths, 0),
        points=here.x[:, None],
        reached=candidate.at(np.s_[:, None]),
        errors=outcome.error[:, None],
        # The present bend is worst where a path is rough, so the next fit needs those points too.
        is_telling=(is_moving & (outcome.is_typical | outcome.is_rough))[:, None],
        jumps=_jumps(tuning, tip, found, is_moving & ~outcome.is_rough),
        gaps=is_gap.sum(axis=0, dtype=x.dtype),
    )


def _jumps(tuning: Tuning, start: Point, end: Point, is_watched: jax.Array) -> jax.Array:
    """How many of these moves in the frame changed f by more than its gradient explains.

    Each one is shared among the coordinates, by how far they moved.
    """
    moves = end.position - start.position
    work = jnp.sum((start.gradient + end.gradient) / 2 * moves, axis=-1)
    # The trapezoid rule is exact for the force of N(0, I), and errs only through the rest.
    rest = jnp.abs(start.gradient - start.position) + jnp.abs(end.gradient - end.position)
    slack = 0.25 + jnp.sum(rest * jnp.abs(moves), axis=-1)
    slack += rounding(start.value) + 4 * tuning.blur
    jumped = is_watched & ~(jnp.abs(end.value - start.value - work) <= slack)
    shares = moves**2 / jnp.sum(moves**2, axis=-1, keepdims=True)
    return jnp.where(jumped[..., None], shares, 0).reshape(-1, moves.shape[-1]).sum(axis=0)


def _is_settled(settled: Settled) -> jax.Array:
    return jnp.arange(settled.forces.shape[1], dtype=jnp.int32) < settled.length[:, None]


@jax.vmap
def _at_head(count: jax.Array, before: jax.Array, by_slot: jax.Array) -> jax.Array:
    """The value at the last of `count` settled slots, or the one from before if there is none."""
    return jnp.where(count > 0, by_slot[count - 1], before)
