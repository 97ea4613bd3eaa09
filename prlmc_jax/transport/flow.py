"""A normalising flow of affine couplings, as in Real NVP (Dinh, Sohl-Dickstein and Bengio, 2017).

Each layer shuffles the coordinates, and then shifts and scales the second half of them by a small
neural network of the first. It assumes no form, so it follows ridges that a bend cannot. But it
knows only the region that it was fitted on. Derivatives are written out, so that NumPy can run and
fit it.

Inside, arrays have axes (coordinate, point). Layers are in their order from θ to x.
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, namespace
from prlmc_jax.runtime.linalg import dot

_STEEPEST = 2.0  # the log of the most that one layer can scale by


class Flow(NamedTuple):
    """A `Transport`. The last column of each matrix of weights holds the intercepts."""

    orders: Array  # (layers + 1, p): each layer's shuffle, and then the one that undoes them all
    inner: Array  # (layers, hidden, first half + 1)
    outer: Array  # (layers, 2 · second half, hidden + 1): for the shifts, and then the log scales

    def forward(self, x: Array) -> tuple[Array, None]:
        xp, half = namespace(x), self.inner.shape[2] - 1
        places = xp.argsort(self.orders, axis=1)
        t = x.T[places[-1]]
        for layer in reversed(range(len(self.inner))):
            network = _Network(self.inner[layer], self.outer[layer], t[:half])
            t = xp.concatenate([t[:half], network.shift + network.scale * t[half:]])[places[layer]]
        return t.T, None

    def pull_back(self, points: Point, memo: None = None) -> Point:
        pulled = Pullback(self, points.position.T, points.gradient.T)
        log_volume = sum(each.network.log_scale.sum(axis=0) for each in pulled.layers)
        return Point(pulled.x.T, points.value - log_volume, pulled.gradient.T)

    def coordinates(self, position: Array) -> Array:
        return Pullback(self, position.T, position.T).x.T

    def log_scale(self) -> Array:
        return np.zeros((), self.inner.dtype)

    def inner_names(self, names: list[str]) -> list[str]:
        return names

    def describe(self, names: list[str]) -> list[str]:
        return ["all the parameters are mapped by a normalising flow"]


class Pullback:
    """`x` and the `gradient` by it, from θ and the gradient by θ; and their derivatives."""

    def __init__(self, flow: Flow, t: Array, gradient: Array) -> None:
        self._orders, self.layers = flow.orders, list[_Coupling]()
        for order, inner, outer in zip(flow.orders, flow.inner, flow.outer, strict=False):
            self.layers.append(_Coupling(inner, outer, t[order], gradient[order]))
            t, gradient = self.layers[-1].found
        self.x, self.gradient = t[flow.orders[-1]], gradient[flow.orders[-1]]

    def backwards(self, by_x: Array, by_gradient: Array) -> tuple[Array, Array]:
        """A loss's gradients by `inner` and `outer`, from those by `x` and by `gradient`."""
        by_weights = []
        for layer, places in zip(self.layers[::-1], self._orders.argsort()[::-1], strict=False):
            by_x, by_gradient, *own = layer.backwards(by_x[places], by_gradient[places])
            by_weights.append(own)
        by_inner, by_outer = zip(*by_weights[::-1], strict=True)
        return np.array(by_inner), np.array(by_outer)


class _Network:
    """Its outputs are bounded. Ones that grew far out would compound from layer to layer."""

    def __init__(self, inner: Array, outer: Array, given: Array) -> None:
        xp = namespace(given)
        self.hidden = xp.tanh(dot(inner[:, :-1], given) + inner[:, -1:])
        both = dot(outer[:, :-1], self.hidden) + outer[:, -1:]
        self.shift, raw = both[: len(both) // 2], both[len(both) // 2 :]
        self.damping = 1 / xp.sqrt(1 + raw * raw / _STEEPEST**2)
        self.log_scale = raw * self.damping
        self.scale = xp.exp(self.log_scale)


class _Coupling:
    """One layer of a `Pullback`. What it has `found` is a position and the gradient by it."""

    def __init__(self, inner: Array, outer: Array, t: Array, gradient: Array) -> None:
        xp, half = namespace(t), inner.shape[1] - 1
        self._weights, self._given, self._force = (inner, outer), t[:half], gradient[half:]
        network = self.network = _Network(inner, outer, self._given)
        self._away = t[half:] - network.shift
        # The potential's derivatives, at a fixed x, by the network's outputs and by its sums.
        self._slope = 1 - network.hidden * network.hidden
        self._log_slope = network.damping * network.damping * network.damping
        self._by_raw = (self._force * self._away - 1) * self._log_slope
        self._by_outputs = xp.concatenate([self._force, self._by_raw])
        self._by_hidden = dot(outer[:, :-1].T, self._by_outputs)
        self._by_sums = self._by_hidden * self._slope
        by_given = gradient[:half] + dot(inner[:, :-1].T, self._by_sums)
        self.found = (
            xp.concatenate([self._given, self._away / network.scale]),
            xp.concatenate([by_given, self._force * network.scale]),
        )

    def backwards(self, by_x: Array, by_gradient: Array) -> tuple[Array, Array, Array, Array]:
        """A loss's gradients by t, by the gradient and by the two matrices.

        That by a gradient is a direction, so it is carried forwards through the network as a move.
        """
        (inner, outer), network, half = self._weights, self.network, len(self._given)
        move, own_move, by_own = by_gradient[:half], by_gradient[half:], by_x[half:]
        of_sums = dot(inner[:, :-1], move)
        of_hidden = of_sums * self._slope
        of_shift, of_raw = dot(outer[:, :-1], of_hidden).reshape(2, *own_move.shape)
        widening = of_raw * self._log_slope
        by_away = by_own / network.scale + widening * self._force
        by_log_scale = own_move * self.found[1][half:] - by_own * self.found[0][half:]
        bowing = 3 / _STEEPEST**2 * network.log_scale * network.damping * self._by_raw * of_raw
        by_outputs = np.concatenate([-by_away, by_log_scale * self._log_slope - bowing])
        by_sums = dot(outer[:, :-1].T, by_outputs) * self._slope
        by_sums -= 2 * network.hidden * of_sums * self._by_sums
        return (
            np.concatenate([by_x[:half] + dot(inner[:, :-1].T, by_sums), by_away]),
            np.concatenate([move, own_move * network.scale + of_shift + widening * self._away]),
            _by_matrix(by_sums, self._given, dot(self._by_sums, move.T)),
            _by_matrix(by_outputs, network.hidden, dot(self._by_outputs, of_hidden.T)),
        )


def _by_matrix(by_outputs: Array, inputs: Array, through_moves: Array) -> Array:
    by_intercepts = by_outputs.sum(axis=1, keepdims=True)
    return np.concatenate([dot(by_outputs, inputs.T) + through_moves, by_intercepts], axis=1)
