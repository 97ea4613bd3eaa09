"""A map under which a latent field is close to N(0, I), whatever its hyperparameters are.

Given the hyperparameters, the field is nearly Gaussian. Such a law is built up from independent
innovations: first a dense core, in a basis that suits every value of the hyperparameters, and then
level after level of coordinates, each a regression on a few that are already there. On a random
walk that is the Brownian bridge. The regressions' coefficients are interpolated from tables, which
run along each hyperparameter and to the corners between two. Any tables give an exact change of
variables.

Its coordinates u are in the order in which they are built. Inside, arrays end with points.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, cached_on_host, namespace
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.runtime.sparse import Sparse
from prlmc_jax.transport import phrases
from prlmc_jax.transport.interpolation import Added, Nested, Pairs, Splines, Tails


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Core:
    """The coordinates that are built first, all at once."""

    basis: Array  # (core, core)
    inverse_basis: Array
    center: Array  # (core,)
    log_stretches: Array  # (core, terms): each about zero, which undoes a non-centred form
    is_additive: bool = dataclasses.field(metadata={"static": True})
    """Whether it is the whole field, and the hyperparameters add terms to its precision."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Level:
    """Coordinates that are independent of each other, given those that are built before them."""

    neighbours: Array  # (rows, degree). A spare place has no slope.
    slopes: Array  # (rows, degree, terms)
    start: int = dataclasses.field(metadata={"static": True})  # how many are built before

    @cached_on_host
    def gather(self) -> Sparse:
        """The matrix that picks all the `neighbours` from those coordinates."""
        count = self.neighbours.size
        ones = np.ones(count, self.slopes.dtype)
        return Sparse(np.arange(count), self.neighbours.ravel(), ones, (count, self.start))

    def regression(self, terms: Array, x: Array) -> tuple[Array, Array, Array]:
        """The level's mean, and the slopes and the neighbours' values that make it."""
        known = x[self.neighbours]
        slopes = dot(self.slopes.reshape(-1, len(terms)), terms).reshape(known.shape)
        return namespace(x).einsum("ijk,ijk->ik", slopes, known, **_precise(x)), slopes, known


class Sums(NamedTuple):
    """Soft constraints on sums of the field, which are met last, as in kriging."""

    members: Array  # (sums, n): 1 or 0
    gains: Array  # (sums, n, terms): how the field follows its sum
    log_shrinks: Array  # (sums, terms): the factor by which the constraint narrows that sum


class Field(NamedTuple):
    """A `Transport`. `terms` are a constant, the knots and the corners."""

    order: Array  # (p,): the k hyperparameters, the core, and then the levels
    places: Array  # (p,): the inverse of that permutation
    center: Array  # (p,)
    root: Array  # (k, k): of the hyperparameters' covariance
    tails: Tails
    splines: Splines
    spreads: Array  # (n,): of the innovations, at the center
    log_ratios: Array  # (k, n, K): by which each hyperparameter scales them
    shifts: Array  # (k, n, K): and shifts them, while the others are at the center
    pairs: Pairs
    core: Core
    levels: tuple[Level, ...]
    sums: Sums
    log_constant: Array

    def forward(self, x: Array) -> tuple[Array, Any]:
        built = _Built(self, x)
        return built.positions, built if namespace(x) is np else x

    def pull_back(self, points: Point, memo: Any = None) -> Point:
        """A traced memo is only x, and the compiler finds what it has worked out before."""
        memo = self.coordinates(points.position) if memo is None else memo
        built = memo if isinstance(memo, _Built) else _Built(self, memo)
        return Point(built.u, points.value - built.log_volume, built.backwards(points.gradient))

    def coordinates(self, position: Array) -> Array:
        xp, count, core = namespace(position), len(self.root), self.core
        ordered = (position - self.center).T[self.order]
        v, x = self.tails.inverse(ordered[:count]), ordered[count:]
        law = Innovations(self, v)
        for members, gains, log_shrinks in reversed(list(zip(*self.sums, strict=True))):
            x = x + dot(gains, law.terms) * (
                xp.expm1(-dot(log_shrinks, law.terms)) * dot(members, x)
            )
        inside = x[: len(core.basis)]
        growth = xp.expm1(-dot(core.log_stretches, law.terms))
        z = [dot(core.inverse_basis, inside + growth * (core.center[:, None] + inside))]
        for level in self.levels:
            mean = level.regression(law.terms, x)[0]
            z.append(x[level.start : level.start + len(mean)] - mean)
        white = (xp.concatenate(z) - law.shift) / (xp.exp(law.log_ratio) * self.spreads[:, None])
        return xp.concatenate([xp.linalg.solve(self.root, v), white]).T

    def log_scale(self) -> Array:
        return self.log_constant

    def inner_names(self, names: list[str]) -> list[str]:
        return [names[i] for i in self.order]

    def describe(self, names: list[str]) -> list[str]:
        scales, nodes = np.split(self.order, [len(self.root)])
        follows = f" that follows {phrases.listed(names, scales)}" if len(scales) else ""
        is_narrowed = self.sums.log_shrinks[:, 0] < 0  # The others only undo a step of the map.
        sums = (phrases.listed(names, nodes[each > 0]) for each in self.sums.members[is_narrowed])
        return [
            f"{phrases.subject(names, nodes)} a latent field{follows}",
            *(f"the sum of {members} is constrained" for members in sums),
        ]


class Innovations:
    """Their `shift` and the `log_ratio` of their spread, and the `terms`, at columns of v."""

    def __init__(self, field: Field, v: Array) -> None:
        xp, count = namespace(v), v.shape[1]
        self._field = field
        self.offsets, self.slopes, self._bows = field.tails.offsets(v)
        weights, self._of_weights = field.splines.weights(self.offsets)
        joint, self._of_joint = field.pairs.weights(v)
        knots = weights.reshape(len(weights) * weights.shape[1], count)
        self.terms = xp.concatenate([xp.ones((1, count), v.dtype), knots, joint])

        shifts, log_ratios = dot(field.shifts, weights), dot(field.log_ratios, weights)
        self._way = (Added if field.core.is_additive else Nested)(shifts, log_ratios)
        self.shift, self.log_ratio = self._way.shift, self._way.log_ratio
        if len(joint):
            self._ratio = xp.exp(self.log_ratio)
            self.shift = self.shift + self._ratio * dot(field.pairs.shifts, joint)
            self.log_ratio = self.log_ratio + dot(field.pairs.log_ratios, joint)

    def backwards(
        self, by_offsets: Array, by_terms: Array, by_shift: Array, by_log_ratio: Array
    ) -> Array:
        """The gradient by v of a quantity less the log of the tails' slopes."""
        xp, field = namespace(by_terms), self._field
        shape = *self._of_weights.shape[:2], by_terms.shape[1]
        by_knots, by_joint = xp.split(by_terms[1:], [shape[0] * shape[1]])
        if len(by_joint):
            by_joint = by_joint + dot(field.pairs.log_ratios.T, by_log_ratio)
            by_joint = by_joint + dot(field.pairs.shifts.T, by_shift * self._ratio)
            by_log_ratio = by_log_ratio + by_shift * (self.shift - self._way.shift)
        by_tables = [
            dot(field.shifts[axis].T, by_own_shift) + dot(field.log_ratios[axis].T, by_own_ratio)
            for axis, (by_own_shift, by_own_ratio) in enumerate(
                self._way.backwards(by_shift, by_log_ratio)
            )
        ]
        by_weights = by_knots.reshape(shape) + xp.array(by_tables, by_terms.dtype).reshape(shape)
        by_offsets = by_offsets + (by_weights * self._of_weights).sum(axis=1)
        through_pairs = (by_joint * self._of_joint).sum(axis=1)
        return by_offsets * self.slopes + through_pairs - self._bows / self.slopes


class _Built:
    """The field at rows of u: its `positions`, its `log_volume`, and the way `backwards`."""

    def __init__(self, field: Field, u: Array) -> None:
        xp, count, core = namespace(u), len(field.root), field.core
        self.u, self._field, ordered = u, field, u.T.copy()
        law = self._law = Innovations(field, dot(field.root, ordered[:count]))
        self._spreads = xp.exp(law.log_ratio) * field.spreads[:, None]
        self._noise = self._spreads * ordered[count:]
        z = law.shift + self._noise

        x, self._growth = dot(core.basis, z[: len(core.basis)]), dot(core.log_stretches, law.terms)
        x = self._core = x + xp.expm1(self._growth) * (core.center[:, None] + x)
        self._regressions, self._constraints = list[Any](), list[Any]()
        for level in field.levels:
            mean, *factors = level.regression(law.terms, x)
            x = xp.concatenate([x, z[len(x) : len(x) + len(mean)] + mean])
            self._regressions.append((level, *factors))
        for members, gains, log_shrinks in zip(*field.sums, strict=True):
            gain, total = dot(gains, law.terms), dot(members, x)
            change = xp.expm1(dot(log_shrinks, law.terms))
            x = x + gain * (change * total)
            self._constraints.append((members, gains, log_shrinks, gain, total, change))

        self.positions = field.center + xp.concatenate([law.offsets, x])[field.places].T
        self._others = core.log_stretches.sum(axis=0) + field.sums.log_shrinks.sum(axis=0)
        self.log_volume = xp.log(law.slopes).sum(axis=0) + law.log_ratio.sum(axis=0)
        self.log_volume += dot(self._others, law.terms)

    def backwards(self, gradient: Array) -> Array:
        """The gradient by u of a potential less the log volume, from its gradient by θ."""
        xp, field, core = namespace(gradient), self._field, self._field.core
        by_offsets, by_x = xp.split(gradient.T[field.order], [len(field.root)])
        by_terms, by_z = -self._others[:, None], list[Array]()
        for members, gains, log_shrinks, gain, total, change in reversed(self._constraints):
            along = (gain * by_x).sum(axis=0)
            by_terms = by_terms + dot(gains.T, by_x) * (change * total)
            by_terms = by_terms + log_shrinks[:, None] * (along * total * (1 + change))
            by_x = by_x + members[:, None] * (along * change)
        for level, slopes, known in reversed(self._regressions):
            own, flat = by_x[level.start :, None], (level.neighbours.size, -1)
            by_terms = by_terms + dot(level.slopes.reshape(flat).T, (own * known).reshape(flat))
            by_x = by_x[: level.start] + level.gather.transposed_times((own * slopes).reshape(flat))
            by_z.insert(0, own[:, 0])
        by_terms = by_terms + dot(core.log_stretches.T, by_x * (core.center[:, None] + self._core))
        by_noise = xp.concatenate([dot(core.basis.T, by_x * xp.exp(self._growth)), *by_z])
        by_v = self._law.backwards(by_offsets, by_terms, by_noise, by_noise * self._noise - 1)
        return xp.concatenate([dot(field.root.T, by_v), by_noise * self._spreads]).T.copy()


def _precise(like: Array) -> dict[str, str]:
    return {} if namespace(like) is np else {"precision": "highest"}
