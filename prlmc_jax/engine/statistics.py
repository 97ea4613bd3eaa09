"""Running sums over settled slots, and the estimates of bias that they give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.engine.kernel import Moves
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.runtime.anywhere import Array, integer, namespace
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport.mixture import MOST_MODES

# A slot of length δ over which the force changes by Δg adds this times δ²·Δg² to the variance of
# the velocity. The random time of its kick explains 1/14. Kinks and a guessed force add the
# rest: the kinetic temperatures of smooth and kinked laws read from 1/6 to 1/3.
_HEATING = 1 / 4
# With a jump in one of this many steps, the window's law may be far off. A smooth density has none.
_EVER = 1000


class Statistics(NamedTuple):
    """Sums over all chains. Those of shape (p,) are in the frame, and most are over time.

    The methods work on NumPy arrays too.
    """

    time: jax.Array
    chain_rounds: jax.Array
    slots: jax.Array
    divergences: jax.Array
    exits: jax.Array  # the window's divergences where the density or its gradient was not finite
    heat: jax.Array  # (p,)
    worst_heat: jax.Array  # along the direction that was the hottest until then
    heat_direction: jax.Array  # (p,): a power iteration for that direction
    kinetic: jax.Array  # (p,): v²
    virial: jax.Array  # (p,): x·∂f
    virial_squared: jax.Array  # (p,)
    exit_speeds: jax.Array  # (p,): v² summed over exits, which is largest across the bound
    jumps: jax.Array  # (p,): moves over which f defied its gradient, shared among the coordinates
    worst_virial: jax.Array  # x·∂f - 1 along the hottest direction
    worst_virial_squared: jax.Array
    rejections: jax.Array  # the probability of one, under the exact kernel
    gaps: jax.Array  # (p,): its points in the mass where the model's gradient was not finite
    visits: jax.Array  # (MOST_MODES,): the time in each mode

    def plus(self, other: "Statistics") -> "Statistics":
        return Statistics(*(a + b for a, b in zip(self, other, strict=True)))

    def mean(self, total: Any) -> Any:
        return total / self.time.clip(min=1e-30)

    def has_met_jumps(self, once_in: int = _EVER) -> jax.Array:
        """Whether walkers' steps met what the gradient does not show: a wall, a jump or a gap."""
        return once_in * (self.jumps.sum() + self.gaps.max()) > self.slots.astype(self.time.dtype)

    def largest_heat(self) -> jax.Array:
        return self.heat.max().clip(min=self.worst_heat) / self.time.clip(min=1e-30)


def empty(like: Array) -> Statistics:
    """Sums of nothing, for positions like this one."""
    count, number, vector = integer(0), np.zeros((), like.dtype), namespace(like).zeros_like(like)
    visits = np.zeros(MOST_MODES, like.dtype)
    return Statistics._make(
        [number, *[count] * 4, vector, number, *[vector] * 6, *[number] * 3, vector, visits]
    )


@jax.jit
def with_round(
    stage: Statistics, found: Moves, hottest: jax.Array, tuning: Tuning
) -> tuple[Statistics, jax.Array]:
    """The sums with one more round, and a better guess at the unit vector `hottest`."""
    stage = stage.plus(_of_round(found, hottest, tuning.friction))
    hottest = stage.heat_direction + 1e-15 * hottest
    return stage, hottest / jnp.linalg.norm(hottest)


def _of_round(found: Moves, hottest: jax.Array, friction: jax.Array) -> Statistics:
    """The sums over one round. `hottest` is a unit vector, chosen without seeing this round."""
    size = len(hottest)
    durations = found.durations.reshape(-1)

    def integral(values: Array) -> Array:
        return dot(durations, values.reshape(-1, size))

    # Friction drains excess variance at the rate 2·friction.
    changes = found.settled.force_changes.reshape(-1, size)
    changes = changes * jnp.sqrt(_HEATING * durations / (2 * friction))[:, None]
    along = dot(changes, hottest)
    gradients = found.settled.forces + found.points
    virial = found.points * gradients
    worst_virial = (dot(found.points, hottest) * dot(gradients, hottest) - 1).reshape(-1)
    left_support, velocities = found.settled.left_support, found.settled.velocities
    return Statistics(
        time=durations.sum(),
        chain_rounds=found.is_active.sum(dtype=jnp.int32),
        slots=found.settled.length.sum(dtype=jnp.int32),
        divergences=found.settled.diverged.sum(dtype=jnp.int32),
        exits=left_support.sum(dtype=jnp.int32),
        heat=integral(changes**2),
        worst_heat=dot(durations, along**2),
        heat_direction=integral(changes * along[:, None]),
        kinetic=integral(velocities**2),
        virial=integral(virial),
        virial_squared=integral(virial**2),
        exit_speeds=jnp.where(left_support[:, None], velocities[:, 0] ** 2, 0).sum(axis=0),
        jumps=found.jumps,
        worst_virial=dot(durations, worst_virial),
        worst_virial_squared=dot(durations, worst_virial**2),
        # At equilibrium this has the mean of 1 - min(1, exp(-error)). Unlike that, it also shows a
        # step to be too long while the chains drift in a way that makes every error negative.
        rejections=dot(durations, jnp.tanh(jnp.abs(found.errors) / 2).reshape(-1)),
        gaps=found.gaps,
        visits=dot(
            found.durations.sum(axis=1),
            jax.nn.one_hot(found.modes, MOST_MODES, dtype=durations.dtype),
        ),
    )
