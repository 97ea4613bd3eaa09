"""A triangular map t = mean + spread · y, where a few other coordinates set each one's two.

A coordinate is taken to have two Gaussian sources of information, such as its prior and its data.
Each has a sharpness (minus the log of its sd) and a mean, which are linear in the parents. With
c² and s² for the sources' shares of the precision,

    mean = c² · first mean + s² · second mean + c s · joint mean.

The first two terms are exact for a centred Gaussian effect, and the third for a non-centred one or
a horseshoe's coefficient. The joint mean may also follow a parent's square, along a curved ridge.

Arrays have axes (coordinate, point), or (form, coordinate, point).
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.runtime.arrays import Array, cached_on_host, namespace
from prlmc_jax.runtime.sparse import Sparse

MOST_TERMS = 12  # such as two scales and eight predictors, with room to try one more in both means
GENERATIONS = 4  # such as a scale, the population's mean, the groups' means, and their members

# A term adds a multiple of a parent to one of five forms or, as a curve, of its square to the last.
FIRST_SHARPNESS, SECOND_SHARPNESS, FIRST_MEAN, SECOND_MEAN, JOINT_MEAN, CURVE = range(6)
NUM_FORMS = 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Triangular:
    """A row for each coordinate, with its terms first. A parent of -1 marks a place with none."""

    parents: Array  # (p, terms)
    roles: Array  # (p, terms)
    weights: Array  # (p, NUM_FORMS + terms): the forms' intercepts, and then the terms' factors
    size: int = dataclasses.field(metadata={"static": True})  # p, even if some rows are left out
    depth: int = dataclasses.field(metadata={"static": True})  # the generations below the first

    @classmethod
    def of(cls, parents: Array, roles: Array, weights: Array) -> "Triangular":
        return cls(parents, roles, weights, len(parents), int(ancestry(parents).max()))

    @classmethod
    def unrelated(cls, like: Array) -> "Triangular":
        """The identity, for positions like this one."""
        shape = len(like), MOST_TERMS
        weights = np.zeros((len(like), NUM_FORMS + MOST_TERMS), like.dtype)
        return cls(np.full(shape, -1, np.int32), np.zeros(shape, np.int32), weights, len(like), 0)

    def position(self, y: Array) -> Array:
        """Each pass settles one more generation."""
        t = y
        for _ in range(self.depth + 1):
            given = self.given(powers(t))
            t = given.mean + given.spread * y
        return t

    def given(self, powers: Array) -> "Conditional":
        intercepts = self.weights[:, :NUM_FORMS].T[..., None]
        return Conditional.of(intercepts + self.summed(powers))

    def summed(self, powers: Array) -> Array:
        """The forms without their intercepts."""
        return self.links.times(powers).reshape(NUM_FORMS, len(self.parents), -1)

    @cached_on_host
    def links(self) -> Sparse:
        """The terms, as a matrix from the rows of `powers` to those of the stacked forms."""
        count, forms = len(self.parents), self.roles.clip(max=JOINT_MEAN)
        rows = forms * count + np.arange(count, dtype=np.int32)[:, None]
        columns = 2 * self.parents + (self.roles == CURVE)
        return Sparse(
            rows, columns, self.weights[:, NUM_FORMS:], (NUM_FORMS * count, 2 * self.size)
        )

    def by_weights(self, by_forms: Array, powers: Array) -> Array:
        """A quantity's derivatives by the weights, (p, weight, point), from those by the forms."""
        rows, columns = self.links.rows, self.links.columns
        by_factors = by_forms.reshape(-1, powers.shape[1])[rows] * powers[columns]
        by_factors *= (columns >= 0)[..., None]
        return np.concatenate([by_forms.swapaxes(0, 1), by_factors], axis=1)

    def is_of_means(self) -> Array:
        """Whether each term adds to one of the two sources' own means."""
        return (self.roles == FIRST_MEAN) | (self.roles == SECOND_MEAN)

    def is_gated(self) -> Array:
        """Whether the shares of each coordinate's two sources can change."""
        return ((self.parents >= 0) & (self.roles < FIRST_MEAN)).sum(axis=1) > 0

    def trimmed(self) -> "Triangular":
        """The same map without the places that no coordinate uses."""
        count = max(int((self.parents >= 0).sum(axis=1).max()), 1)
        weights = self.weights[:, : NUM_FORMS + count]
        return dataclasses.replace(
            self, parents=self.parents[:, :count], roles=self.roles[:, :count], weights=weights
        )

    def rows(self, index: Array) -> "Triangular":
        """Those of some coordinates, whose parents may be any."""
        parents, roles, weights = self.parents[index], self.roles[index], self.weights[index]
        return Triangular(parents, roles, weights, self.size, self.depth)

    def with_weights(self, weights: Array) -> "Triangular":
        """With new weights for its first places, or for all."""
        weights = np.hstack([weights, self.weights[:, weights.shape[1] :]])
        return dataclasses.replace(self, weights=weights)


class Conditional(NamedTuple):
    """Each coordinate's mean and spread, given its parents."""

    forms: Array
    mean: Array
    spread: Array
    shares: tuple[Array, Array, Array]  # c², s² and c s
    turn: Array  # the mean's derivative by the first sharpness, and minus that by the second

    @classmethod
    def of(cls, forms: Array) -> "Conditional":
        xp, (first, second, a, b, joint) = namespace(forms), forms
        c, s = xp.exp(first), xp.exp(second)
        variance = 1 / (c * c + s * s)
        cc, ss, cs = c * c * variance, s * s * variance, c * s * variance
        turn = cs * (2 * cs * (a - b) + (ss - cc) * joint)
        return cls(forms, cc * a + ss * b + cs * joint, xp.sqrt(2 * variance), (cc, ss, cs), turn)

    def by_forms(self, by_log_spread: Array, by_mean: Array) -> Array:
        """A quantity's derivatives by the forms, from those by the log spread and by the mean."""
        (cc, ss, cs), turn = self.shares, self.turn * by_mean
        by_sharpness = turn - cc * by_log_spread, -turn - ss * by_log_spread
        return namespace(cc).array([*by_sharpness, cc * by_mean, ss * by_mean, cs * by_mean])

    def rates(self, of_forms: Array) -> tuple[Array, Array]:
        """How fast the log spread and the mean change, if the forms change at these rates."""
        (cc, ss, cs), (first, second, a, b, joint) = self.shares, of_forms
        return -cc * first - ss * second, self.turn * (
            first - second
        ) + cc * a + ss * b + cs * joint

    def tangent(self, of_forms: Array) -> "Conditional":
        """Its `by_forms` is how fast this one's changes, if the forms change at these rates."""
        (cc, ss, cs), (_, _, a, b, joint) = self.shares, self.forms
        first, second, of_a, of_b, of_joint = of_forms
        of_cc, of_cs = 2 * cs * cs * (first - second), cs * (ss - cc) * (first - second)
        turn = of_cs * (4 * cs * (a - b) + (ss - cc) * joint)
        turn += cs * (2 * cs * (of_a - of_b) + (ss - cc) * of_joint - 2 * of_cc * joint)
        return self._replace(shares=(of_cc, -of_cc, of_cs), turn=turn)


class Pullback:
    """`y` and the `gradient` by it, from t and the gradient by t; and their derivatives."""

    def __init__(self, triangular: Triangular, t: Array, gradient: Array) -> None:
        self._map, self._t, self._powers = triangular, t, powers(t)
        given = self.given = triangular.given(self._powers)
        self._away = t - given.mean
        # The gradient by t, where all descendants move along at a fixed y.
        self.total = gradient
        for _ in range(triangular.depth):
            by_forms = given.by_forms(self.total * self._away - 1, self.total)
            by_powers = triangular.links.transposed_times(by_forms.reshape(-1, gradient.shape[1]))
            self.total = gradient + by_powers[::2] + 2 * t * by_powers[1::2]
        self.y, self.gradient = self._away / given.spread, self.total * given.spread

    def responses(self, rate: Array) -> Array:
        """The derivatives of each y by its own weights, times `rate`: shape (p, weight, point)."""
        by_forms = self.given.by_forms(-rate * self.y, -rate / self.given.spread)
        return self._map.by_weights(by_forms, self._powers)

    def backwards(self, by_y: Array, by_gradient: Array) -> Array:
        """A loss's gradient by the weights, from its gradients by `y` and by `gradient`.

        The second is a direction in y. Along it, the loss sees how fast the potential changes.
        """
        triangular, given, total = self._map, self.given, self.total
        move = own = by_gradient * given.spread
        virial = total * self._away - 1
        for _ in range(triangular.depth - 1):
            widening, shift = given.rates(triangular.summed(_interleaved(move, 2 * self._t * move)))
            move = own + shift + self._away * widening
        of_powers = _interleaved(move, 2 * self._t * move)
        of_forms = triangular.summed(of_powers)
        by_mean = -total * given.rates(of_forms)[0] - by_y / given.spread
        by_forms = given.by_forms(total * own - by_y * self.y, by_mean)
        by_forms += given.tangent(of_forms).by_forms(virial, total)
        pairs = (by_forms, self._powers), (given.by_forms(virial, total), of_powers)
        by_factors = sum(triangular.links.sampled(a.reshape(-1, own.shape[1]), b) for a, b in pairs)
        return np.hstack([by_forms.sum(axis=2).T, by_factors])


def ancestry(parents: Array) -> Array:
    """How many generations lie above each coordinate. In a cycle it is `GENERATIONS`."""
    above = np.zeros(len(parents), np.int32)
    for _ in range(GENERATIONS):
        above = np.where(parents >= 0, above[parents] + 1, 0).max(axis=1)
    return above


def powers(t: Array) -> Array:
    """What a term can multiply: row 2j is coordinate j, and the next its square."""
    return _interleaved(t, t * t)


def _interleaved(even: Array, odd: Array) -> Array:
    return namespace(even).concatenate([even, odd], axis=1).reshape(-1, even.shape[1])
