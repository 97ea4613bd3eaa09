"""What the sampler asks of a change of variables, and how several are composed."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, namespace
from prlmc_jax.transport.affine import Affine


class Transport(Protocol):
    """An invertible map θ = T(x), as a pytree. Its methods act on rows, in NumPy or traced."""

    def forward(self, x: Array) -> tuple[Array, Any]:
        """θ, and whatever would spare `pull_back` some work at these points."""

    def pull_back(self, points: Point, memo: Any = None) -> Point:
        """Points of a density of θ, as those of the density that it gives x.

        One position may have many rows of gradients.
        """

    def coordinates(self, position: Array) -> Array:
        """x alone."""

    def log_scale(self) -> Array:
        """The constant in the log determinant, which `pull_back` leaves out to keep its digits."""

    def inner_names(self, names: list[str]) -> list[str]:
        """For each coordinate of x, the name of the closest coordinate of θ."""

    def describe(self, names: list[str]) -> list[str]:
        """What the map does beyond shifting, scaling and rotating, in sentences for the user."""


class Composed(NamedTuple):
    """A `Transport` that applies these in turn. With none, it changes nothing."""

    layers: tuple[Transport, ...] = ()

    def forward(self, x: Array) -> tuple[Array, Any]:
        memos = []
        for layer in self.layers:
            x, memo = layer.forward(x)
            memos.append(memo)
        return x, memos

    def pull_back(self, points: Point, memo: Any = None) -> Point:
        for index in reversed(range(len(self.layers))):
            points = self.layers[index].pull_back(points, memo and memo[index])
        return points

    def coordinates(self, position: Array) -> Array:
        for layer in reversed(self.layers):
            position = layer.coordinates(position)
        return position

    def log_scale(self) -> Any:
        return sum(layer.log_scale() for layer in self.layers)

    def inner_names(self, names: list[str]) -> list[str]:
        for layer in reversed(self.layers):
            names = layer.inner_names(names)
        return names

    def describe(self, names: list[str]) -> list[str]:
        """The last layer that is not affine speaks. The others act on coordinates of our own."""
        layers = [layer for layer in self.layers if not isinstance(layer, Affine)]
        return layers[-1].describe(names) if layers else []

    def has(self, kind: type) -> bool:
        return any(isinstance(layer, kind) for layer in self.layers)

    @property
    def affine(self) -> Affine:
        """The first layer, which in the map of a mode is always affine."""
        assert isinstance(self.layers[0], Affine)
        return self.layers[0]

    @property
    def nonlinear(self) -> "Composed":
        """The layers after that."""
        return Composed(self.layers[1:])

    def after(self, first: Transport) -> "Composed":
        return Composed((first, *self.layers))


def inverse(transport: Transport, positions: Array) -> tuple[Array, Array]:
    """x, and the log determinant there without its constant."""
    xp = namespace(positions)
    x, value, _ = transport.pull_back(Point(positions, xp.zeros_like(positions[:, 0]), positions))
    return x, -value


def center(transport: Composed) -> Array:
    """The image of the origin."""
    return transport.forward(0 * transport.affine.center[None])[0][0]


def moved(transport: Composed, shift: Array) -> Composed:
    """With this added to θ. The last layers add a `center`, to as many coordinates as it has."""
    layers: list[Any] = [*transport.layers]
    for index, layer in reversed([*enumerate(layers)]):
        layers[index] = layer._replace(center=layer.center + shift[: len(layer.center)])
        if not (shift := shift * (np.arange(len(shift)) >= len(layer.center))).any():
            break
    return Composed(tuple(layers))


def widths(transport: Composed) -> Array:
    """About how far each coordinate of θ ranges."""
    like = transport.affine.center
    signs = np.random.default_rng(0).choice([-1, 1], (8, len(like))).astype(like.dtype)
    above, below = np.split(transport.forward(np.vstack([signs, -signs]))[0], 2)
    return np.maximum(abs(above - below).mean(axis=0) / 2, np.spacing(abs(above[0])))
