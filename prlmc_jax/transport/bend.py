"""The bend: a nonlinear transport map from u to θ, which opens funnels and straightens ridges.

It is a `warp` from u to y, a `triangular` map from y to t, and θ = center + scale · t. Each is
explicit both ways. Derivatives are written out, so that NumPy can run and fit it.

A bend may cover only the first coordinates, and then leaves the others as they are.
"""

import collections
from typing import NamedTuple

import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, namespace
from prlmc_jax.transport import phrases, warp
from prlmc_jax.transport.triangular import CURVE, FIRST_MEAN, NUM_FORMS, Pullback, Triangular

_NOTICEABLE = 0.1  # in standard deviations, or as a log factor, for one of the parent's


class Bend(NamedTuple):
    """A `Transport`."""

    center: Array  # (p,)
    scale: Array  # (p,)
    triangular: Triangular
    warps: Array  # (p, warp.NUM_WEIGHTS)

    @classmethod
    def affine(cls, center: Array, scale: Array) -> "Bend":
        """One that only shifts and scales."""
        warps = np.zeros((len(center), warp.NUM_WEIGHTS), center.dtype)
        return cls(center, scale, Triangular.unrelated(center), warps)

    def forward(self, x: Array) -> tuple[Array, None]:
        t = self.triangular.position(warp.position(self.warps, x[:, : len(self.center)].T.copy()))
        return _completed(self.center + self.scale * t.T, x), None

    def pull_back(self, points: Point, memo: None = None) -> Point:
        """It starts from θ as it was rounded, which far down a funnel is where the gradient is."""
        inner = Pullback(self.triangular, *self.standardised(points))
        outer = warp.Pullback(self.warps, inner.y, inner.gradient)
        log_volume = namespace(outer.u).log(inner.given.spread * outer.slope).sum(axis=0)
        u = _completed(outer.u.T, points.position)
        return Point(u, points.value - log_volume, _completed(outer.gradient.T, points.gradient))

    def coordinates(self, position: Array) -> Array:
        return self.pull_back(Point(position, position[:, 0], position)).position

    def log_scale(self) -> Array:
        return namespace(self.scale).log(self.scale).sum()

    def inner_names(self, names: list[str]) -> list[str]:
        return names

    def describe(self, names: list[str]) -> list[str]:
        parents, roles = self.triangular.parents, self.triangular.roles
        is_strong = (parents >= 0) & (abs(self.triangular.weights[:, NUM_FORMS:]) > _NOTICEABLE)
        is_scale, is_curve = is_strong & (roles < FIRST_MEAN), is_strong & (roles == CURVE)
        # A mean by itself is only a correlation, which an affine map removes too.
        is_mean = is_strong & ~is_scale & ~is_curve & is_scale.any(axis=1, keepdims=True)
        relations = {"scaled by": is_scale, "centred on": is_mean, "curved along": is_curve}
        sentences, most = [], phrases.MOST_NAMES
        for relation, is_meant in relations.items():
            ranked = [parent for parent, _ in collections.Counter(parents[is_meant]).most_common()]
            groups = [[parent] for parent in ranked]
            for group in (
                groups if len(groups) <= most else [*groups[: most - 1], ranked[most - 1 :]]
            ):
                children = np.flatnonzero((is_meant & np.isin(parents, group)).any(axis=1))
                subject = phrases.subject(names, children)
                sentences.append(f"{subject} {relation} {phrases.listed(names, group)}")
        warped = np.flatnonzero(abs(self.warps[:, warp.SKEW :]).max(axis=1) > _NOTICEABLE)
        if len(warped):
            subject = phrases.subject(names, warped)
            sentences.append(f"{subject} warped, to remove skew or even out tails")
        return sentences

    def standardised(self, points: Point) -> tuple[Array, Array]:
        """t and the gradient by it, with axes (coordinate, point), from rows of θ."""
        position, gradient = (part[:, : len(self.center)] for part in points[::2])
        return ((position - self.center) / self.scale).T.copy(), (gradient * self.scale).T.copy()


def _completed(first: Array, whole: Array) -> Array:
    """`whole` with its first coordinates replaced."""
    if first.shape == whole.shape:
        return first
    return namespace(first).concatenate([first, whole[..., first.shape[-1] :]], axis=-1)
