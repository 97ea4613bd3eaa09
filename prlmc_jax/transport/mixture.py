"""A transport map for each mode, which together share out the posterior π.

Map k takes N(0, I) to a density q_k that is close to mode k. A chain that is "in" mode k samples
π(θ)·r_k(θ), where r_k = w_k q_k / Σ w_j q_j. The shares r_k sum to one at every θ, so whatever the
maps and the weights w, the chains' θ follow π once they move between modes by a Metropolis test.
Such a jump keeps a chain's coordinates x and changes its map, as in the Warp-U sampler of Ding, He,
Jones and Meng (arXiv 2401.00667).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, Tree, namespace
from prlmc_jax.runtime.linalg import inner
from prlmc_jax.transport.base import Composed

MOST_MODES = 8

# In the shares, this part of each q_k is Student's t with so many degrees of freedom. With Gaussian
# tails alone, a wide mode would claim the far tail of a narrow one, and could never reach it. With
# much more, a spike would cut a hole in the slab around it.
_HEAVY, _FREEDOM = 1e-3, 8
_LEAST_WEIGHT = 0.02  # Jumps to a mode are tried at least this often, in case it was underrated.


class Mixture(NamedTuple):
    """Methods act on rows, each with the index of its mode."""

    transports: tuple[Composed, ...] | Composed
    """One for each mode. Under a trace their number is unknown, and one map holds a stack."""
    weights: Array
    """They sum to one. A spare place in a stack has none."""

    @classmethod
    def of(cls, transports: Sequence[Composed], log_masses: Any) -> "Mixture":
        weights = np.exp(log_masses - np.max(log_masses))
        weights = (weights / weights.sum()).clip(_LEAST_WEIGHT)
        dtype = transports[0].affine.center.dtype
        return cls(tuple(transports), (weights / weights.sum()).astype(dtype))

    @property
    def maps(self) -> tuple[Composed, ...]:
        assert not isinstance(self.transports, Composed)
        return self.transports

    def forward(self, x: Array, modes: Array) -> tuple[Array, Any]:
        """θ, and a memo for `pull_back`."""
        if len(self.weights) == 1:
            return self.maps[0].forward(x)
        return _own(self._each(lambda transport: transport.forward(x)[0]), modes), None

    def pull_back(self, points: Point, modes: Array, memo: Any = None) -> Point:
        """Points of the model, in the coordinates and with the potential of their modes."""
        if len(self.weights) == 1:
            return self.maps[0].pull_back(points, memo)
        seen, log_bases, log_terms = self._terms(points)
        x, gradient, log_base, log_term = (
            _own(part, modes) for part in (seen.position, seen.gradient, log_bases, log_terms)
        )
        log_total = _log_sum_exp(log_terms)
        # Where other modes have a share, the force fades to that of N(0, I), which is the true one
        # if the maps are right. Any force leaves the draws exact.
        trust = namespace(x).exp(4 * (log_term - log_total))[:, None]
        return Point(x, points.value + log_total - log_base, x + trust * (gradient - x))

    def chosen(self, uniform: Array) -> Array:
        """The modes that these numbers in (0, 1) pick, each as often as its weight says."""
        return _picked(self.weights[:, None], uniform)

    def located(self, positions: Array, uniform: Array) -> Array:
        """Modes for these θ, drawn by their shares with a number in (0, 1) for each."""
        xp = namespace(positions)
        if len(self.weights) == 1:
            return xp.zeros(len(positions), np.int32)
        log_terms = self._terms(Point.unevaluated(positions))[2]
        return _picked(xp.exp(log_terms - log_terms.max(axis=0)), uniform)

    def _terms(self, points: Point) -> tuple[Point, Array, Array]:
        """For each mode: the points in it, the log density of their x, and the log of w·q."""
        xp = namespace(points.value)
        flat = points._replace(value=xp.zeros_like(points.value))
        seen, log_scales = self._each(lambda each: (each.pull_back(flat), each.log_scale()))
        log_bases = _log_base(inner(seen.position, seen.position), seen.position.shape[-1])
        constants = xp.log(self.weights) - (log_scales - log_scales[0])
        log_terms = constants[:, None] + log_bases + seen.value
        return seen, log_bases, xp.where(xp.isfinite(log_terms), log_terms, -np.inf)

    def _each(self, fn: Callable[[Composed], Tree]) -> Tree:
        """`fn` of every mode's map, along a new first axis."""
        xp = namespace(self.weights)
        if not isinstance(self.transports, Composed):
            return jax.tree.map(lambda *parts: xp.stack(parts), *map(fn, self.transports))

        def if_used(row: tuple[Array, Composed]) -> Tree:
            blank = jax.tree.map(xp.zeros_like, jax.eval_shape(fn, row[1]))
            return lax.cond(row[0] > 0, fn, lambda _: blank, row[1])

        return lax.map(if_used, (self.weights, self.transports))


def _own(by_mode: Array, modes: Array) -> Array:
    return by_mode[modes, np.arange(len(modes), dtype=np.int32)]


def _picked(weights: Array, uniform: Array) -> Array:
    totals = weights.cumsum(axis=0)
    return (uniform * totals[-1] > totals).sum(axis=0, dtype=np.int32)


def _log_sum_exp(terms: Array) -> Array:
    xp, largest = namespace(terms), terms.max(axis=0)
    return largest + xp.log(xp.exp(terms - largest).sum(axis=0))


def _log_base(squares: Array, size: int) -> Array:
    """The log density of x that the shares assume."""
    xp, half, power = namespace(squares), _FREEDOM / 2, (_FREEDOM + size) / 2
    height = math.log(_HEAVY) + math.lgamma(power) - math.lgamma(half) - size / 2 * math.log(half)
    return xp.logaddexp(-squares / 2, height - power * xp.log1p(squares / _FREEDOM))
