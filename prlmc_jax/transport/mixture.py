"""A transport map for each of several modes, which together share out the posterior.

Map k takes N(0, I) to a density q_k that is close to mode k. A chain that is "in" mode k samples
π(θ)·r_k(θ), where r_k = w_k q_k / Σ w_j q_j. The shares r_k sum to one at every θ, so whatever the
maps and the weights w, the chains' θ follow π once they move between modes by a Metropolis test.
Such a jump keeps a chain's coordinates x and changes its map, as in the Warp-U sampler of Ding, He,
Jones and Meng (arXiv 2401.00667).

Warm-up first learns the maps one after another, and holds all chains in that mode meanwhile.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import Array, State, branch, for_each, namespace, select, with_row
from prlmc_jax.transport import bend as bends
from prlmc_jax.transport.bend import Bend
from prlmc_jax.transport.frame import Frame, unit

MOST_MODES = 8

# In the shares, this part of each q_k is Student's t with so many degrees of freedom. With Gaussian
# tails alone, a wide mode would claim the far tail of a narrow one, and could never reach it. With
# much more, a spike would cut a hole in the slab around it.
_HEAVY, _FREEDOM = 1e-3, 8
_LEAST_WEIGHT = 0.02  # Jumps to a mode are tried at least this often, in case it was underrated.


class Component(NamedTuple):
    """θ = bend(frame(x)). Methods act on rows."""

    frame: Frame
    bend: Bend
    slopes: Array  # (p,): about how far the bend moves each θ for a unit of its own u

    @classmethod
    def of(cls, frame: Frame, bend: Bend) -> "Component":
        return cls(frame, bend, bend.widths(frame.center, frame.scale) / frame.scale)

    def position(self, x: Array) -> Array:
        return self.bend.position(self.frame.position(x))

    def pulled_back(self, positions: Array, gradients: Array) -> tuple[Array, Array, Array]:
        """x, the log of the volume that the map gives it, and the gradient by x of its own law."""
        xp = namespace(self, positions)
        bent = self.bend.pulled_back(Point(positions, xp.zeros_like(positions[:, 0]), gradients))
        log_volume = self.frame.log_volume() + self.bend.log_scale() - bent.value
        return self.frame.coordinates(bent.position), log_volume, self.frame.gradient(bent.gradient)


class _Sums(NamedTuple):
    """Over the modes so far, for each point; and what was found in the point's own."""

    log_total: Array  # of w·q
    mean_score: Array  # of ∇ log q by θ, weighted by the shares
    uniform: Array
    modes: Array
    x: Array
    gradient: Array
    score: Array
    log_term: Array
    log_base: Array


class Mixture(NamedTuple):
    components: Component  # with a leading axis of `MOST_MODES`
    masses: Array  # their estimated logarithms. Unused ones come last, with -inf.
    num_tuned: Array  # the modes whose maps warm-up has learnt

    @classmethod
    def of(cls, frames: Frame, masses: Array) -> "Mixture":
        """From Laplace's approximation: a stack of frames, and the log of each one's mass."""
        xp, like = namespace(frames, masses), frames.center[0]
        stacked = jax.tree.map(lambda part: xp.stack([part] * MOST_MODES), bends.straight(like))
        components = Component(frames, stacked, xp.ones_like(frames.center))
        return cls(components, masses, xp.zeros((), np.int32))

    @classmethod
    def idle(cls, like: Array) -> "Mixture":
        """One that changes nothing, for positions like this one."""
        xp = namespace(like)
        frames = Frame(*(xp.stack([part] * MOST_MODES) for part in unit(like)))
        return cls.of(frames, xp.full(MOST_MODES, -np.inf, like.dtype))

    @property
    def num_modes(self) -> Array:
        return (self.masses > -np.inf).sum(dtype=np.int32)

    @property
    def is_used(self) -> Array:
        return self.num_modes > 1

    @property
    def is_joint(self) -> Array:
        """Whether all maps are learnt. The chains then move in x, and jump; until then, in θ."""
        return self.is_used & (self.num_tuned == self.num_modes)

    def weights(self) -> Array:
        xp = namespace(self)
        weights = xp.exp(self.masses - self.masses.max())
        weights = xp.where(self.masses > -np.inf, (weights / weights.sum()).clip(_LEAST_WEIGHT), 0)
        return weights / weights.sum()

    def chosen(self, uniform: Array) -> Array:
        """The modes that these numbers in (0, 1) pick, each as often as its weight says."""
        passed = (uniform[:, None] > namespace(self).cumsum(self.weights())).sum(1, dtype=np.int32)
        return passed.clip(max=self.num_modes - 1).clip(min=0)

    def component(self, index: Array | int) -> Component:
        xp = namespace(self, index)
        return jax.tree.map(lambda part: xp.asarray(part)[index], self.components)

    def with_next(self, component: Component, mass: Array) -> "Mixture":
        """With the map that warm-up has just learnt."""
        components, masses = jax.tree.map(
            lambda table, row: with_row(table, self.num_tuned, row), self[:2], (component, mass)
        )
        return Mixture(components, masses, self.num_tuned + 1)

    def position(self, x: Array, modes: Array) -> Array:
        """θ, for rows of the chains' coordinates."""

        def mapped(index: Array, component: Component, theta: Array) -> Array:
            return select(modes == index, component.position(x), theta)

        return branch(self.is_joint, lambda x: self.over_modes(mapped, x), x)

    def pulled_back(self, points: Point, modes: Array) -> Point:
        """Points of the model, in the chains' coordinates and with the potential of their modes."""
        return branch(self.is_used, lambda points: self._pulled_back(points, modes), points)

    def located(self, positions: Array, uniform: Array) -> tuple[Array, Array]:
        """The chains' coordinates and modes at these θ, given a number in (0, 1) for each."""
        xp = namespace(self, positions)

        def drawn(_: tuple[Array, Array]) -> tuple[Array, Array]:
            sums = self._summed(positions, xp.zeros_like(positions), None, uniform)
            return sums.x, sums.modes

        held = xp.zeros(len(positions), np.int32) + self.num_tuned * self.is_used
        return branch(self.is_joint, drawn, (positions, held))

    def over_modes(self, fn: Callable[[Array, Component, State], State], state: State) -> State:
        def one(index: Array, state: State) -> State:
            return fn(index, self.component(index), state)

        return for_each(MOST_MODES, self.num_modes, one, state)

    def _pulled_back(self, points: Point, modes: Array) -> Point:
        xp = namespace(self, points)
        sums = self._summed(points.position, points.gradient, modes, xp.zeros_like(points.value))
        pull = sums.mean_score - sums.score  # -∇ log r, which vanishes between separated modes

        def pulled(index: Array, component: Component, gradient: Array) -> Array:
            own = sums.gradient + component.frame.gradient(component.slopes * pull)
            return select(modes == index, own, gradient)

        value = points.value + sums.log_total
        joint = Point(sums.x, value - sums.log_base, self.over_modes(pulled, sums.gradient))
        held = Point(points.position, value - sums.log_term, points.gradient + pull)
        return select(self.is_joint, joint, held)

    def _summed(self, theta: Array, gradients: Array, modes: Any, uniform: Array) -> _Sums:
        """If no `modes` are given, each point's is drawn by its shares."""
        xp, (count, size) = namespace(self, theta), theta.shape
        log_weights = xp.log(self.weights())

        def with_mode(index: Array, component: Component, sums: _Sums) -> _Sums:
            x, log_volume, gradient = component.pulled_back(theta, gradients)
            log_base, steepness = _base((x * x).sum(axis=1), size)
            log_term = log_weights[index] + log_base - log_volume
            log_term = xp.where(xp.isfinite(log_term), log_term, -np.inf)
            # Exact for an affine map. Under a bend it is only a force, which the draws forgive.
            score = component.frame.outward(x * steepness[:, None])
            score = -xp.nan_to_num(score / component.slopes, posinf=0, neginf=0)
            log_total = xp.logaddexp(sums.log_total, log_term)
            share = xp.nan_to_num(xp.exp(log_term - log_total))
            is_own = sums.uniform < share if modes is None else modes == index
            # What is left of a uniform number after one choice is uniform again.
            rest = xp.where(is_own, sums.uniform / share, (sums.uniform - share) / (1 - share))
            own = select(
                is_own, (index + 0 * sums.modes, x, gradient, score, log_term, log_base), sums[3:]
            )
            mean_score = sums.mean_score + share[:, None] * (score - sums.mean_score)
            return _Sums(log_total, mean_score, rest, *own)

        zero, none = xp.zeros_like(theta), xp.full(count, -np.inf, theta.dtype)
        first = _Sums(none, zero, uniform, xp.zeros(count, np.int32), zero, zero, zero, none, none)
        return self.over_modes(with_mode, first)


def _base(squares: Array, size: int) -> tuple[Array, Array]:
    """The log density of x that the shares assume, and the factor of -x in its gradient."""
    xp, half, power = namespace(squares), _FREEDOM / 2, (_FREEDOM + size) / 2
    height = math.log(_HEAVY) + math.lgamma(power) - math.lgamma(half) - size / 2 * math.log(half)
    heavy = height - power * xp.log1p(squares / _FREEDOM)
    total = xp.logaddexp(-squares / 2, heavy)
    return total, 1 + xp.exp(heavy - total) * (2 * power / (_FREEDOM + squares) - 1)
