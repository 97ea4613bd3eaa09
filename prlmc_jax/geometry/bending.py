"""Fit a bend to positions and their gradients, with no call of the model.

Each pass chooses more parents, and then lowers the logarithm of the misfit by L-BFGS. A group lasso
on each parent's weights drives out those that were chosen by chance, or as a proxy for another.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.geometry import bend as bends
from prlmc_jax.geometry import frame as frames
from prlmc_jax.geometry import guess, linalg, misfit, parents
from prlmc_jax.geometry.bend import Bend, Pullback
from prlmc_jax.geometry.lbfgs import Lanes
from prlmc_jax.geometry.linalg import dot
from prlmc_jax.model.anywhere import Array, namespace, select, while_loop
from prlmc_jax.model.batching import Point

LARGEST = 2**15  # coordinates; a fit would take gigabytes beyond
# A fit need not converge, because the next starts from it. A small one takes more steps.
_PASSES, _STEPS, _SMALL = 3, 16, 16
_LEAST_GAIN = 0.25  # in the logarithm of the misfit: after a pass that gains less, no other follows
_GOOD_ENOUGH = 1e-3  # a misfit for each coordinate that no longer limits the step
_DAMPING = 0.01  # of Gauss and Newton's matrix, whose columns are nearly collinear
# A unit of weight must lower the misfit by this multiple of one coordinate's part in it.
_PENALTIES = np.array([0.5, *[2.0] * bends.MOST_PARENTS, 0.5], np.float32)
_SHIFTING_SCALE = np.float32(1e4)  # It begins to tell at a factor of about 1.2 for each sd.
# How much each row counts in that penalty. The frame can stand in for a shift where the points
# lie, but not further down a neck, so a shift is worth more than its part in the misfit.
_ROWS = np.where(np.arange(bends.SHAPE[0]) == bends.SHIFT, 0.2, 1).astype(np.float32)[:, None]
_FAINT = 0.02  # weights below which the penalty is smooth, and a parent is dropped


class _Sample(NamedTuple):
    t: Array  # (p, n)
    gradient: Array  # by t
    weights: Array  # (n,)

    def pulled(self, bend: Bend) -> Pullback:
        return Pullback(bend.parents, bend.weights, self.t, self.gradient)


def num_points(size: int) -> int:
    """As many as a fit needs, or as keep its arrays small."""
    return min(512, max(128, 2**21 // size))


def fit(points: Point, previous: Bend) -> Bend:
    """The bend that brings the points closest to a Gaussian. It starts from `previous`, if used."""
    xp, center = namespace(points), points.position.mean(axis=0)
    scale = points.position.std(axis=0) + 1e-30
    fresh = bends.straight(center)._replace(center=center, scale=scale, is_used=np.True_)
    start = select(previous.is_used, previous, fresh)
    even = xp.full(len(points.value), 1 / len(points.value), np.float32)
    bend, sample = jax.tree.map(_single, (start, _Sample(*start.standardised(points), even)))

    def one_pass(carry: tuple[Bend, Array, Array]) -> tuple[Bend, Array, Array]:
        bend = _pruned(carry[0])
        pull = sample.pulled(bend)
        weights, residual = misfit.tempered(pull.u, pull.gradient, even)
        chosen = parents.chosen(bend.parents, sample.t, pull, residual, weights)
        weighted = sample._replace(weights=weights)
        bend = guess.with_parents(bend, chosen, *weighted)
        return *_improved(bend, weighted, dot(weights, residual.squares)), carry[2] + 1

    def goes_on(carry: tuple[Bend, Array, Array]) -> Array:
        return (carry[1] > _LEAST_GAIN) & (carry[2] < _PASSES)

    bend, _, _ = while_loop(goes_on, one_pass, (bend, np.float32(np.inf), np.int32(0)))
    return start._replace(parents=bend.parents, weights=bend.weights.astype(scale.dtype))


def _single(array: Array) -> Array:
    """A fit needs few digits, and takes a third of the time in single precision."""
    return array.astype(np.float32) if array.dtype == np.float64 else array


def _improved(bend: Bend, sample: _Sample, first_misfit: Array) -> tuple[Bend, Array]:
    """The bend after some steps of L-BFGS, and by how much its loss fell."""
    xp, shape = namespace(bend, sample), bend.weights.shape
    penalties, floor = _PENALTIES / shape[0], _GOOD_ENOUGH * shape[0]
    identity = xp.eye(math.prod(bends.SHAPE), dtype=bend.weights.dtype)
    # The misfit's Hessian is about 8 times the matrix: a weight moves both u and its gradient.
    hessians = 8 * (_curvatures(sample.pulled(bend), sample.weights) + _DAMPING * identity)
    shrinking = xp.broadcast_to(
        penalties * _ROWS**2 / xp.maximum(_strengths(_ROWS * bend.weights), 0.1), shape
    )
    hessians = hessians / xp.minimum(first_misfit + floor, shape[0])
    decay = _decay(bend.weights) / shape[0]
    blocks = linalg.inverse(hessians + identity * (shrinking + 2 * decay).reshape(shape[0], 1, -1))

    def penalty(weights: Array) -> Array:
        return (penalties * _strengths(_ROWS * weights)).sum() + (decay * weights**2).sum()

    def metric(gradient: Array) -> Array:
        return dot(blocks, gradient.reshape(shape[0], -1, 1)).reshape(-1)

    def loss(flat: Array) -> Point:
        weights = flat.reshape(shape)
        pull = sample.pulled(bend._replace(weights=weights))
        residual = misfit.residual(pull.u, pull.gradient, sample.weights)
        total = dot(sample.weights, residual.squares) + floor
        rate = 2 * sample.weights / total
        gradient = pull.by_weights(rate * residual.by_u, rate * residual.by_gradient)
        gradient += (penalties * _ROWS**2 / _strengths(_ROWS * weights) + 2 * decay) * weights
        return Point(flat, xp.log(total) + penalty(weights), gradient.reshape(-1))

    def step(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        lane, count = carry
        return lane.tell(loss(lane.trial), metric), count + 1

    def goes_on(carry: tuple[Lanes, Array]) -> Array:
        return ~carry[0].has_arrived & (carry[1] < _STEPS * (2 if shape[0] <= _SMALL else 1))

    best = while_loop(goes_on, step, (Lanes.starting(bend.weights.reshape(-1)), np.int32(0)))[
        0
    ].point
    before = xp.log(first_misfit + floor) + penalty(bend.weights)
    return bend._replace(weights=best.position.reshape(shape)), before - best.value


def _curvatures(pull: Pullback, weights: Array) -> Array:
    """For each coordinate, how much its u responds to its weights: Gauss and Newton's matrix."""
    xp = namespace(pull.u, weights)
    spread, steepness = (
        xp.linalg.norm(frames.centred(part.T, weights)[0], axis=0)
        for part in (pull.u, pull.gradient)
    )
    rows = pull.responses().reshape(len(spread), -1, len(weights)) * weights**0.5
    return dot(rows, rows.mT) * (steepness / spread)[:, None, None]


def _decay(weights: Array) -> Array:
    """A quadratic penalty on each weight by which a parent that scales a child also shifts it.

    Down a funnel's neck the spread vanishes, and any such shift would soon be many spreads long.
    """
    xp = namespace(weights)
    scaling = (weights[:, bends.SLOPE] - weights[:, bends.GATE] / 4)[:, bends.OF_PARENTS]
    is_mean = (xp.arange(bends.SHAPE[0]) >= bends.SHIFT)[:, None]
    return _SHIFTING_SCALE * is_mean * xp.pad(scaling**4, [(0, 0), (1, 1)])[:, None]


def _strengths(weights: Array) -> Array:
    """The size of each column of the weights, kept a little above zero."""
    return ((weights * weights).sum(axis=1, keepdims=True) + _FAINT**2) ** 0.5


def _pruned(bend: Bend) -> Bend:
    """The bend without the parents whose weights the penalty has brought to nearly nothing."""
    xp = namespace(bend)
    is_kept = _strengths(bend.weights)[:, 0, bends.OF_PARENTS] > 1.5 * _FAINT
    weights = bend.weights * xp.pad(is_kept, [(0, 0), (1, 1)], constant_values=True)[:, None]
    return bend._replace(parents=xp.where(is_kept, bend.parents, -1), weights=weights)
