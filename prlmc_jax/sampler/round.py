"""One round of all chains: `propose` points, evaluate them in one batch, and `absorb` the findings.

The two halves know no model, so all models of one size share their compiled code.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.geometry.bend import Bend
from prlmc_jax.geometry.frame import Frame
from prlmc_jax.model import checks, streams
from prlmc_jax.model.anywhere import Array, compiled, namespace, select, when
from prlmc_jax.model.batching import Batching, Point, Setup, one_batch
from prlmc_jax.picard import dynamics, window
from prlmc_jax.picard.window import Settled, Window
from prlmc_jax.sampler import metropolis
from prlmc_jax.sampler.metropolis import Walkers


@jax.tree_util.register_static
class Kernel(enum.Enum):
    """What gives the draws. Warm-up always runs on the Picard window. Files hold the values."""

    PICARD = "picard"
    EXACT = "exact"

    @classmethod
    def of(cls, exact: bool) -> "Kernel":
        return cls.EXACT if checks.flag("exact", exact) else cls.PICARD


class Tuning(NamedTuple):
    """All that a round needs from warm-up. Times are in the frame, where a swing takes 2π."""

    frame: Frame
    step_size: Array
    friction: Array
    target_bias: Array
    spacing: Array  # the time between draws
    hottest: Array  # (p,): a unit vector along the direction with the most heat
    bend: Bend
    kernel: Kernel

    @property
    def is_exact(self) -> bool:
        return self.kernel is Kernel.EXACT

    def widths(self) -> Array:
        """The frame's scale in the user's parameters, which a warp can make far larger."""
        return self.bend.widths(self.frame.center, self.frame.scale)


class Draw(NamedTuple):
    """A point where the density has been evaluated, so it lies in the support."""

    position: Array
    logdensity: Array
    diverging: Array  # whether the chain diverged since its previous draw
    step_size: Array
    acceptance: Array  # the probability, at the step that gave the draw; 1 with no Metropolis test


class Chains(NamedTuple):
    """Every field has a leading axis of chains."""

    inner: Window | Walkers
    clock: Array  # the time since the last draw, in units of the spacing
    position: Array  # the last settled point inside the support, and with no divergence
    logdensity: Array  # there
    diverging: Array  # since the last draw


class Evaluation(NamedTuple):
    model: Point  # in the user's parameters
    bent: Point  # in those on which the frame acts


class Round(NamedTuple):
    """What a round found, with leading axes (chain, slot)."""

    settled: Settled
    durations: jax.Array  # the length of each slot that settled inside the support, else 0
    points: jax.Array  # the midpoints in the frame
    gradients: jax.Array  # the gradients there in the frame, softened as the forces are
    values: jax.Array  # the potential there, in the frame
    is_telling: jax.Array  # whether the point that was evaluated belongs in the history
    draws: Draw
    is_draw: jax.Array


def begin(setup: Setup, tuning: Tuning, positions: Array, logdensities: Array) -> Chains:
    """Chains at `positions`, shape (chains, p)."""
    xp = namespace(positions, tuning)
    x = tuning.frame.coordinates(tuning.bend.coordinates(positions))
    inner = metropolis.unstarted(x) if setup.exact else window.empty(x, setup.num_midpoints)
    clock = xp.zeros_like(logdensities)
    return Chains(inner, clock, positions, logdensities, xp.zeros(len(positions), bool))


def reframe(chains: Chains, old: Frame, new: Frame) -> Chains:
    """The same chains in another frame. They keep their velocities and noise."""
    inner = chains.inner

    def moved(x: Array) -> Array:
        return new.shrunk(old.displacement(x) + (old.center - new.center))

    if isinstance(inner, Walkers):
        return chains._replace(inner=inner._replace(x=moved(inner.x)))
    start = namespace(chains, new).stack([moved(inner.start[:, 0]), inner.start[:, 1]], axis=1)
    return chains._replace(inner=inner._replace(start=start, last_point=moved(inner.last_point)))


def propose(tuning: Tuning, chains: Chains) -> tuple[Any, jax.Array]:
    """What the kernel has in mind, and the u that it needs evaluated, shape (width, p)."""
    if isinstance(chains.inner, Walkers):
        proposal = metropolis.propose(tuning.frame, chains.inner)
        return proposal, tuning.frame.position(proposal[0])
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
    num_chains, is_exact = len(room), isinstance(chains.inner, Walkers)
    model, bent = jax.tree.map(
        lambda part: part.reshape(num_chains, -1, *part.shape[1:]), evaluation
    )
    # Draws are evenly spaced in time. Rounds are not: they crowd where the target is hard.
    if isinstance(chains.inner, Walkers):
        lengths = jnp.where(chains.inner.duration[:, None] > 0, tuning.step_size, 0)
    else:
        lengths = proposal.slots.length
    clocks = jnp.cumsum(jnp.column_stack([chains.clock, lengths / tuning.spacing]), axis=1)
    draws_due = jnp.floor(jnp.maximum(clocks, 0))
    is_due = draws_due[:, 1:] > draws_due[:, :-1]
    if is_exact:
        moved = _walk(key, tuning, chains.inner, proposal, bent.at(np.s_[:, 0]))
    else:
        most = jnp.sum(draws_due[:, :-1] < room[:, None], axis=1, dtype=jnp.int32)
        moved = _slide(key, tuning, chains.inner, proposal, bent, is_due, most)
    inner, settled, points, acceptance = moved
    # A chain may go on through a point where it diverged, but that point is no draw.
    stays = settled.turned_back | settled.diverged

    diverging = chains.diverging | settled.diverged
    draws = Draw(
        position=select(stays, chains.position[:, None], model.position),
        logdensity=select(stays, chains.logdensity[:, None], -model.value),
        diverging=diverging[:, None] & (draws_due[:, :-1] == 0),
        step_size=lengths,
        acceptance=acceptance,
    )
    is_settled = jnp.arange(lengths.shape[1], dtype=jnp.int32) < settled.length[:, None]
    is_draw = is_settled & is_due
    chains = Chains(
        inner=inner,
        clock=_at_head(settled.length, chains.clock, (clocks - draws_due)[:, 1:]),
        position=_at_head(settled.length, chains.position, draws.position),
        logdensity=_at_head(settled.length, chains.logdensity, draws.logdensity),
        diverging=diverging & ~is_draw.any(axis=1),
    )
    is_passed = is_settled & ~settled.turned_back[:, None]
    durations = lengths if is_exact else jnp.where(is_passed, lengths, 0)
    # A wall shows where the bend fails. A rejection, which is ordinary, is no draw from the target.
    is_telling = (
        is_settled & (lengths > 0) & ~(stays if is_exact else settled.left_support)[:, None]
    )
    gradients = settled.forces + points
    return chains, Round(
        settled, durations, points, gradients, bent.value, is_telling, draws, is_draw
    )


def _slide(
    key: jax.Array,
    tuning: Tuning,
    windows: Any,
    guessed: window.Path,
    found: Point,
    is_due: jax.Array,
    most: jax.Array,
) -> Any:
    points, lengths = guessed.points, guessed.slots.length
    forces = tuning.frame.gradient(found.gradient) - points
    forces = jnp.where(jnp.isfinite(found.value)[..., None], forces, jnp.nan)
    # An error in a midpoint reaches the path only through its force, but reaches a draw in full.
    tolerance = jnp.sqrt(tuning.target_bias / 2) * jnp.where(is_due, 0.5, jnp.ones_like(lengths))
    num_chains, _, size = points.shape
    shapes = (*lengths.shape, window.num_normals(size)), (num_chains, size)
    normals, velocities = streams.normals(key, window.NOISE, *shapes)
    fresh = tuning.step_size, normals, velocities.astype(points.dtype)
    windows, settled = jax.vmap(window.slide, (0, 0, 0, 0, None, 0, None, 0, 0))(
        windows, guessed, forces, tolerance, tuning.hottest, most, *fresh
    )
    return windows, settled, points, jnp.ones_like(lengths)


def _walk(key: jax.Array, tuning: Tuning, walkers: Any, proposal: Any, found: Point) -> Any:
    walkers, outcome = metropolis.decide(tuning.frame, walkers, proposal, found)
    num_chains, size = walkers.x.shape
    points, forces = (
        walkers.x[:, None],
        (tuning.frame.gradient(walkers.gradient) - walkers.x)[:, None],
    )
    settled = Settled(
        length=jnp.ones(num_chains, jnp.int32),
        forces=forces,
        force_changes=jnp.zeros_like(forces),  # They measure heat, which the test removes.
        velocities=walkers.velocity[:, None],
        diverged=outcome.diverged | ~found.is_finite(),
        turned_back=~outcome.is_accepted,
        left_support=~found.is_finite(),
    )
    (normals,) = streams.normals(key, points.dtype, (num_chains, size + 2))
    walkers = metropolis.refreshed(walkers, tuning.step_size, tuning.friction, normals)
    return walkers, settled, points, outcome.acceptance[:, None]


@jax.vmap
def _at_head(count: jax.Array, before: jax.Array, by_slot: jax.Array) -> jax.Array:
    """The value at the last of `count` settled slots, or the one from before if there is none."""
    return jnp.where(count > 0, by_slot[count - 1], before)
