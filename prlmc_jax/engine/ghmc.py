"""The exact kernel: generalised Hamiltonian Monte Carlo in the frame, one gradient a round.

A step is a leapfrog step that kicks by tan(h/2) and drifts by sin(h), where the usual one has h/2
and h. On N(0, I) that is the exact flow, so a Gaussian is never rejected. Elsewhere it errs only
in proportion to the target's own force, so a heavy tail, which has little, is crossed freely.

Where the force changes too fast for a step, the same time is crossed in 4 or 16 shorter ones.
That is reversible only if, from the far end, each coarser path would have been given up too, so
those paths are then tried backwards, as in WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, arXiv
2506.18746). Walkers do not keep in step: while one is busy with that, the others go on.

The accept step uses a slice variable that drifts (Neal, arXiv 2001.11950). That bunches rejections
together, so that the reversals which they bring seldom undo a long flight.

All arrays lead with walkers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import FALSE, Array, namespace, select

_JITTER = 0.2  # Steps vary by this share, so that none resonates with the target.
# Of the slice variable, on average, for each unit of time. With much less, a walker that has
# entered a stiff tail must wait long for a value that lets it out.
_DRIFT = 0.3
_SPLIT, _DEEPEST = 4, 2  # Each finer path has so many times the steps, and there are so many.
_ROUGH = 2.0  # an error in energy at which a finer path is worth its rounds
_DIVERGENCE = 1000.0  # and one at which the finest is given up, as in Stan
# A path that fails straight from a kick below this has met a wall, and not a narrowing neck.
_CALM_KICK = 10.0
# A walker is frozen once so many steps in a row have had next to no chance, or more if they are
# short. A jump or a corner can hold a healthy one for long too, but leaves each step a chance.
_FROZEN = 20
_NO_CHANCE = 7.0  # an error in energy that one step in a thousand passes


class Phase(NamedTuple):
    """A point of phase space, in the frame."""

    x: Array
    velocity: Array
    value: Array  # the potential
    gradient: Array

    def reversed(self) -> "Phase":
        return self._replace(velocity=-self.velocity)


class Walkers(NamedTuple):
    here: Phase
    level: Array  # the slice variable, in [-1, 1)
    duration: Array  # of the present step
    futile: Array  # how many steps in a row have had next to no chance
    tip: Phase  # the end, so far, of the path that is being traced
    depth: Array  # That path has `_SPLIT` to this power of leapfrog steps,
    taken: Array  # of which so many are done.
    candidate: Phase  # where a path from `here` has ended,
    error: Array  # with this gain in energy
    is_checking: Array  # whether the path runs back from the candidate


class Outcome(NamedTuple):
    """What a round brought."""

    is_typical: jax.Array  # whether the point that was evaluated has about the energy of `here`
    is_rough: jax.Array  # whether the force changed too fast on the way there
    is_candidate: jax.Array  # whether it has become the candidate
    is_over: jax.Array  # whether the step is, so that the rest apply
    is_accepted: jax.Array
    error: jax.Array  # in energy, which is infinite if the step had no chance
    diverged: jax.Array  # whether even the finest path was too rough, or the walker is frozen


def unstarted(x: Array) -> Walkers:
    """Walkers whose first step has no length: it evaluates x, and draws their other variables."""
    xp = namespace(x)
    zeros, zero, count = xp.zeros_like(x), xp.zeros_like(x[:, 0]), xp.zeros(len(x), np.int32)
    here = Phase(x, zeros, zero, zeros)
    return Walkers(here, zero, zero, count, here, count, count, here, zero, count > 0)


def restarted(walkers: Walkers, here: Phase) -> Walkers:
    """Walkers at the beginning of their present step, from `here`."""
    none = 0 * walkers.depth
    return walkers._replace(here=here, tip=here, depth=none, taken=none, is_checking=none > 0)


def propose(walkers: Walkers) -> Array:
    """The position after the next leapfrog step."""
    tip, (kick, drift) = walkers.tip, _coefficients(walkers)
    return tip.x + drift * (tip.velocity - kick * tip.gradient)


def decide(walkers: Walkers, found: Point, is_jump: Array = FALSE) -> tuple[Walkers, Outcome]:
    """Finish the leapfrog step with what was `found` at its end, and choose the path to go on with.

    The gradient there may be any finite function of the position, and the draws stay exact.
    A step of no length only evaluates its start. It always stands, unless it `is_jump` to a mode.
    """
    here, before, (kick, _) = walkers.here, walkers.tip, _coefficients(walkers)
    is_new, is_inside = walkers.duration == 0, jnp.isfinite(found.value)
    impulse = kick * (before.gradient + found.gradient)
    tip = Phase(found.position, before.velocity - impulse, found.value, found.gradient)
    # The step's error in energy, had the force been linear along it. A jump in the density does
    # not show here, which is as well, since no shorter step would help with one.
    surprise = (tip.gradient - before.gradient) - (tip.x - before.x)
    roughness = jnp.abs(jnp.sum(impulse * kick * surprise, axis=1)) / 2
    is_finest = walkers.depth == _DEEPEST
    is_smooth = (roughness <= _ROUGH) | (is_finest & (roughness <= _DIVERGENCE))
    is_rough = is_inside & ~is_new & ~is_smooth
    has_ended = ~is_rough & (~is_inside | (walkers.taken + 1 == _SPLIT**walkers.depth))

    error = jnp.where(is_inside, jnp.where(is_new & ~is_jump, 0, _gain(here, tip)), jnp.inf)
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    is_typical = _passes(walkers.level, error)
    is_forward = ~walkers.is_checking
    counted = jnp.where(is_forward, error, walkers.error)
    counted = jnp.where(jnp.where(is_forward, has_ended, is_rough), counted, jnp.inf)

    # A candidate stands once every coarser path back from it has proved rough too.
    holds = jnp.where(is_forward, has_ended & is_typical, is_rough)
    is_accepted, checks, refines, goes_on = _first_of(
        holds & (walkers.depth == 0),
        holds,
        is_forward & is_rough & ~is_finest,
        ~is_rough & ~has_ended,
    )
    is_over, is_candidate = ~(checks | refines | goes_on), is_forward & (is_accepted | checks)
    candidate = select(is_candidate, tip, walkers.candidate)

    gain = jnp.where(is_accepted, counted, 0)
    after = Walkers(
        here=select(is_accepted, candidate, select(is_over, here.reversed(), here)),
        level=jnp.sign(walkers.level) * jnp.exp(jnp.log(jnp.abs(walkers.level)) + gain),
        duration=walkers.duration,
        futile=jnp.where(is_over & (counted < _NO_CHANCE), 0, walkers.futile + is_over),
        tip=select(goes_on, tip, select(checks, candidate.reversed(), here)),
        depth=walkers.depth + refines - checks,
        taken=jnp.where(goes_on, walkers.taken + 1, 0),
        candidate=candidate,
        error=jnp.where(goes_on, walkers.error, counted),
        is_checking=checks | (walkers.is_checking & goes_on),
    )
    was_calm = walkers.duration * jnp.abs(before.gradient).max(axis=1) < _CALM_KICK
    is_frozen = after.futile * jnp.minimum(walkers.duration, 1) >= _FROZEN
    diverged = is_over & ((is_rough & is_finest & ~was_calm) | is_frozen)
    return after, Outcome(
        is_typical, is_rough, is_candidate, is_over, is_accepted, counted, diverged
    )


def refreshed(
    walkers: Walkers, step_size: jax.Array, friction: jax.Array, normals: jax.Array
) -> Walkers:
    """Prepare the next step from standard normals of shape (walkers, p + 3)."""
    is_new = walkers.duration == 0
    uniform = lax.erf(normals[:, :3] / 2**0.5)
    kept = jnp.where(is_new, 0, jnp.exp(-friction * step_size))[:, None]
    velocity = kept * walkers.here.velocity + jnp.sqrt(1 - kept**2) * normals[:, 3:]
    drift = _DRIFT * step_size * (1 + uniform[:, 2])
    return restarted(walkers, walkers.here._replace(velocity=velocity))._replace(
        level=jnp.where(is_new, uniform[:, 0], (walkers.level + 1 + drift) % 2 - 1),
        duration=step_size * (1 + _JITTER * uniform[:, 1]),
    )


def _first_of(*cases: Array) -> list[Array]:
    """For each case, whether it is the first that holds.

    As a reduction this is worked out once. Plain logic would be compiled into each of its uses.
    """
    index = lax.argmax(jnp.stack([*cases, jnp.ones_like(cases[0])]), 0, jnp.int32)
    return [index == place for place in range(len(cases))]


def _coefficients(walkers: Walkers) -> tuple[jax.Array, jax.Array]:
    """Those of the half kick and of the drift, as columns."""
    length = (walkers.duration / (_SPLIT**walkers.depth).astype(walkers.duration.dtype))[:, None]
    return jnp.tan(length / 2), jnp.sin(length)


def _gain(start: Phase, end: Phase) -> Array:
    """The energy that a path gains."""
    kinetic = jnp.sum((end.velocity - start.velocity) * (end.velocity + start.velocity), axis=1)
    return end.value - start.value + kinetic / 2


def _passes(level: jax.Array, error: jax.Array) -> jax.Array:
    return jnp.log(jnp.abs(level)) < -error
