"""Fit a frame to the Hessian, which is taken as differences of gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.model.potential import rounding
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.anywhere import Array, State, namespace, while_loop
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport import frame as frames
from prlmc_jax.transport.frame import MOST_GROWTH, Frame

_PROBE = 0.25  # The step of a difference, in the frame: long enough to beat rounding and kinks.
_WALL = 100.0  # The curvature assumed along a probe that finds no finite density.


class Probe(NamedTuple):
    """The search's view of the model."""

    evaluate: Callable[[Array], Point]  # any number of positions
    width: int
    num_trials: int  # along a line; the rest of those rounds is the scouts'
    line_rounds: int
    noise: Array  # rows of centred random numbers, for a low-rank frame
    max_rounds: Array
    has_time: Callable[[], bool]
    agreed: Callable[[Array], Array]  # among the devices that share the rounds

    def rounds_for(self, count: int) -> int:
        return rounded_up(count, self.width) // self.width

    def affords(self, rounds: Array) -> Array:
        """Whether the search may go on until it has taken so many rounds in all."""
        return (rounds <= self.max_rounds) & self.has_time()

    def while_loop(
        self, goes_on: Callable[[State], Array], body: Callable[[State], State], state: State
    ) -> State:
        """A loop with rounds in it, which all devices must leave together."""
        return while_loop(lambda state: self.agreed(goes_on(state)), body, state)


def measured(
    probe: Probe,
    signs: Array,
    frame: Frame,
    point: Point,
    slope: Array,
) -> tuple[Frame, Array, Array]:
    """Fit the frame to the curvature at its center.

    Also returns the factors by which it grew, and whether they follow from gradients alone.
    The outer product of `slope` is added to the Hessian. A low-rank frame is probed along `signs`.
    """
    xp, size, dtype = namespace(frame), len(frame.center), frame.center.dtype

    def curvature(frame: Frame, rows: Array) -> tuple[Array, Array, Array]:
        probes = probe.evaluate(frame.position(_PROBE * rows))
        products = frame.gradient(probes.gradient - point.gradient) / _PROBE
        products += xp.outer(dot(rows, frame.gradient(slope)), frame.gradient(slope))
        # A probe that has left a spike may find a gentle slope, and only its value tells.
        turn = _PROBE * (rows * products).sum(axis=1)
        rise = probes.value - point.value - _PROBE * dot(rows, frame.gradient(point.gradient))
        hidden = xp.maximum(rise - _PROBE * xp.abs(turn) - 1 - rounding(point.value), 0)
        products += (2 * hidden / _PROBE**2 / (rows * rows).sum(axis=1))[:, None] * rows
        finite = (xp.isfinite(probes.value) & xp.isfinite(products).all(axis=1))[:, None]
        return (
            xp.where(finite, xp.clip(products, -1e30, 1e30), _WALL * rows),
            finite,
            ~(hidden > 0).any(),
        )

    if frame.is_dense:
        # Spare room in the batch probes the axes from the other side too.
        row = np.arange(rounded_up(size, probe.width))
        sides = (1 - 2 * (row // size % 2)).astype(dtype)
        axes = sides[:, None] * (xp.asarray(row % size)[:, None] == xp.arange(size)).astype(dtype)
        products, finite, is_plain = curvature(frame, axes)
        weights = axes * xp.maximum(finite.astype(dtype), 1e-6)
        factor = hessian_factor(dot((weights / xp.abs(weights).sum(axis=0)).T, products))
        return frames.dense_times(frame, factor), xp.linalg.norm(factor, axis=0), is_plain

    products, _, is_plain = curvature(frame, signs)
    scaled = frames.rescaled(frame, signs, products, 1e-3)
    # One step of block Lanczos: the Hessian's image of the basis points to stiffer directions.
    known, *_ = curvature(scaled, scaled.basis.T)
    columns = frames.subspace(scaled, known)
    added, *_ = curvature(scaled, columns.T[len(known) :])
    factor = hessian_factor(dot(xp.concatenate([known, added]), columns))
    widths = xp.concatenate([scaled.scale / frame.scale, xp.linalg.norm(factor, axis=0)])
    # Little curvature here only shows that the diagonal is still too narrow.
    return frames.low_rank_times(scaled, columns, factor, widest=1), widths, is_plain


def num_rounds(size: int, width: int) -> int:
    if frames.rank(size) == size:
        return rounded_up(size, width) // width
    return 3 * rounded_up(frames.LOW_RANK, width) // width


def rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def hessian_factor(hessian: Array) -> Array:
    """A matrix F with Fᵀ |H| F = I, for a Hessian that may be singular or indefinite.

    Each row is a difference of gradients. Across a kink they are far from symmetric, and to average
    them with the columns would lend curvature to a direction in which no gradient changes. The
    frame could then never widen there. So |H| is (Hᵀ H)^½, as in a fit to samples.
    """
    xp, least = namespace(hessian), MOST_GROWTH**-2
    balance = xp.maximum(xp.abs(xp.diag(hessian)), least) ** -0.5
    axes, curvature = linalg.left_svd(balance[:, None] * hessian.T * balance)
    columns = balance[:, None] * axes
    floor = least * xp.sum(columns**2, axis=0)
    return columns / xp.sqrt(xp.maximum(curvature, floor))
