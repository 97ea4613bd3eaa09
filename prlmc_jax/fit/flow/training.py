"""Train a flow on points and their gradients, by stochastic descent of the Fisher divergence.

Unlike the likelihood, that needs no fair sample: any point with its gradient teaches the truth.
The optimiser is Muon (Jordan and others, 2024), which needs about half of Adam's steps here.
"""

import math
from typing import NamedTuple

import numpy as np

from prlmc_jax.fit.misfit import POWER
from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, typed
from prlmc_jax.transport.flow import Flow, Pullback

_BATCH = 128
_NUM_LAYERS = 8  # With four, the misfit is two or three times as large.
_FEWEST_UNITS, _MOST_UNITS = 32, 64  # in a network, which otherwise has one for each coordinate
_RISING = 0.05  # the share of the steps over which the rate rises. Then it falls to zero.
_DECAY = 0.04  # Without it, weights that the points hardly constrain would grow.
_MOMENTUM = 0.9
_QUINTIC, _ITERATIONS = (3.4445, -4.775, 2.0315), 3  # Muon's, for the Newton–Schulz iteration


class Schedule(NamedTuple):
    num_steps: int
    rate: float  # the norm of a matrix's move in one step. At 0.1 it can diverge.


FROM_NOTHING, GOING_ON = Schedule(640, 0.04), Schedule(160, 0.025)


def untrained(size: int, rng: np.random.Generator) -> Flow:
    """The identity. Each pair of layers moves one random half of the coordinates, then the rest."""
    half, units = size // 2, int(np.clip(size, _FEWEST_UNITS, _MOST_UNITS))
    orders, whole = [], np.arange(size)
    for layer in range(_NUM_LAYERS):
        orders.append(np.arange(size)[::-1] if layer % 2 else rng.permutation(size))
        whole = whole[orders[-1]]
    inner = rng.standard_normal((_NUM_LAYERS, units, half + 1))
    inner[..., :-1] /= 2 * half**0.5
    outer = np.zeros((_NUM_LAYERS, 2 * (size - half), units + 1))
    return Flow(np.array([*orders, whole.argsort()], np.int32), inner, outer)


def trained(flow: Flow, points: Point, schedule: Schedule, rng: np.random.Generator) -> Flow:
    """It is trained in 32 bits, and comes back in the points' type."""
    flow, (positions, _, gradients) = typed((flow, points), np.float32)
    num_steps, highest = schedule
    momenta = [np.zeros_like(flow.inner), np.zeros_like(flow.outer)]
    for step, rows in enumerate(rng.integers(len(positions), size=(num_steps, _BATCH))):
        slopes = _slopes(flow, positions[rows], gradients[rows])
        rate = highest * min((step + 1) / num_steps / _RISING, 1 - step / num_steps)
        momenta = [_MOMENTUM * old + new for old, new in zip(momenta, slopes, strict=True)]
        inner, outer = (
            weights - rate * (_orthogonalised(_MOMENTUM * momentum + slope) + _DECAY * weights)
            for weights, momentum, slope in zip(flow[1:], momenta, slopes, strict=True)
        )
        flow = Flow(flow.orders, inner, outer)
    return typed(flow, points.position.dtype)


def _slopes(flow: Flow, positions: Array, gradients: Array) -> list[Array]:
    """The direction of the loss's gradient by the weights, or zeros if a point overflows."""
    pulled = Pullback(flow, positions.T, gradients.T)
    errors = pulled.gradient - pulled.x
    errors *= ((errors * errors).sum(axis=0) + 1e-6) ** (POWER - 1)
    slopes = pulled.backwards(-errors, errors)
    length = math.hypot(*map(np.linalg.norm, slopes))
    return [each / length if 0 < length < np.inf else np.zeros_like(each) for each in slopes]


def _orthogonalised(matrices: Array) -> Array:
    """Each with its singular values brought close to 1."""
    (a, b, c), sizes = _QUINTIC, np.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    matrices = matrices / (sizes + 1e-20)
    for _ in range(_ITERATIONS):
        gram = matrices.mT @ matrices
        matrices = a * matrices + matrices @ (b * gram + c * gram @ gram)
    return matrices
