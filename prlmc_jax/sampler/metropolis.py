"""The exact kernel: generalised Hamiltonian Monte Carlo in the frame, one gradient a step.

The force of N(0, I) is integrated exactly, as a rotation, so a Gaussian is never rejected. The
test uses a slice variable that drifts (Neal, arXiv 2001.11950). That bunches rejections together,
so that the reversals which they bring seldom undo a long flight. All arrays lead with chains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from prlmc_jax.geometry.frame import Frame
from prlmc_jax.model.anywhere import Array, namespace, select
from prlmc_jax.model.batching import Point

_JITTER = 0.4  # Steps vary by this share, so that none resonates with the target.
_DRIFT = 0.05  # of the slice variable, for each unit of time
_DIVERGENCE = 1000.0  # an error in energy, as in Stan


class Walkers(NamedTuple):
    x: Array  # in the frame
    velocity: Array
    level: Array  # the slice variable, in [-1, 1)
    duration: Array  # of the next step
    value: Array  # the potential at x
    gradient: Array  # there, by u, so that it outlasts a change of frame


class Outcome(NamedTuple):
    is_accepted: jax.Array
    acceptance: jax.Array  # its probability
    diverged: jax.Array


def unstarted(x: Array) -> Walkers:
    """Walkers whose first step has no length: it evaluates x, and draws their other variables."""
    zeros = namespace(x).zeros_like(x)
    return Walkers(x, zeros, zeros[:, 0], zeros[:, 0], zeros[:, 0], zeros)


def propose(frame: Frame, walkers: Walkers) -> tuple[jax.Array, jax.Array]:
    """The position and velocity after half a kick and the rotation."""
    x, angle = walkers.x, walkers.duration[:, None]
    velocity = walkers.velocity - angle / 2 * (frame.gradient(walkers.gradient) - x)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return cos * x + sin * velocity, cos * velocity - sin * x


def decide(
    frame: Frame, walkers: Walkers, proposal: tuple[jax.Array, jax.Array], found: Point
) -> tuple[Walkers, Outcome]:
    """Finish the step with the gradient `found` at the proposal, and accept it or turn back."""
    x, velocity = proposal
    velocity -= walkers.duration[:, None] / 2 * (frame.gradient(found.gradient) - x)
    kinetic = jnp.sum((velocity - walkers.velocity) * (velocity + walkers.velocity), axis=1) / 2
    error = jnp.where(walkers.duration > 0, found.value - walkers.value + kinetic, 0)
    error = jnp.where(found.is_finite() & ~jnp.isnan(error), error, jnp.inf)
    is_accepted = _passes(walkers.level, error)
    level = jnp.sign(walkers.level) * jnp.exp(jnp.log(jnp.abs(walkers.level)) + error)
    moved = Walkers(x, velocity, level, walkers.duration, found.value, found.gradient)
    after = select(is_accepted, moved, walkers._replace(velocity=-walkers.velocity))
    diverged = found.is_finite() & (error > _DIVERGENCE)
    return after, Outcome(is_accepted, jnp.exp(-jnp.maximum(error, 0)), diverged)


def refreshed(
    walkers: Walkers, step_size: jax.Array, friction: jax.Array, normals: jax.Array
) -> Walkers:
    """Prepare the next step from standard normals of shape (chains, p + 2)."""
    is_new = walkers.duration == 0
    uniform = lax.erf(normals[:, :2] / 2**0.5)
    kept = jnp.where(is_new, 0, jnp.exp(-friction * step_size))[:, None]
    return walkers._replace(
        velocity=kept * walkers.velocity + jnp.sqrt(1 - kept**2) * normals[:, 2:],
        level=jnp.where(is_new, uniform[:, 0], (walkers.level + 1 + _DRIFT * step_size) % 2 - 1),
        duration=step_size * (1 + _JITTER * uniform[:, 1]),
    )


def _passes(level: jax.Array, error: jax.Array) -> jax.Array:
    return jnp.log(jnp.abs(level)) < -error
