"""Tabulate the field's laws at the knots and the corners as a `Field`."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from prlmc_jax.fit.field import core
from prlmc_jax.fit.field.conditional import ROUGH, Conditional, Split
from prlmc_jax.fit.field.marginal import Peak
from prlmc_jax.fit.field.walks import MOST_HESSIANS, Walk, splines, tails
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.transport.field import Core, Field, Innovations, Level, Sums
from prlmc_jax.transport.interpolation import Pairs

_MOST_PAIRED = 3  # hyperparameters. The corners of more cost more rounds than they save.
_CORNER = 2.0  # standard deviations. From nearer corners, errors grow too much on the way out.


class _Entry(NamedTuple):
    """What the tables hold for one value of the hyperparameters, or on a last axis for many."""

    shifts: np.ndarray
    log_spreads: np.ndarray
    log_stretches: np.ndarray
    slopes: list[np.ndarray]
    gains: np.ndarray
    log_shrinks: np.ndarray


def tabulated(split: Split, peak: Peak, walks: list[Walk]) -> Field:
    """The field, in 64 bits."""
    tables = _Tables(split, peak, walks)
    v = Pairs.corners(tables.lengths)
    plain = tables.field([jax.tree.map(np.zeros_like, tables.middle)] * v.shape[1])
    if not v.size:
        return plain
    u = np.vstack([np.linalg.solve(plain.root, v), np.zeros((len(split.nodes), v.shape[1]))])
    starts = plain.forward(u.T)[0]
    corners = split.settled(starts, [peak.center] * len(starts), MOST_HESSIANS, ROUGH)
    law = Innovations(plain, v)
    return tables.field([*map(tables.surplus, corners, law.terms.T, law.shift.T, law.log_ratio.T)])


class _Tables:
    def __init__(self, split: Split, peak: Peak, walks: list[Walk]) -> None:
        # The one that ranges furthest acts last, so that it can shrink what the others have done.
        axes = np.argsort([-np.ptp(list(walk)) for walk in walks]).astype(int)
        self._split, self._peak, self._axes = split, peak, axes
        self._walks = walks = [walks[axis] for axis in axes]
        stretches = [
            core.stretches(split, peak, axis, walk) for axis, walk in zip(axes, walks, strict=True)
        ]
        self._basis = core.basis(peak, walks, stretches)
        self._inverse_basis = np.linalg.inv(self._basis)
        self._core_center = peak.center.position[split.nodes[: len(self._basis)]]
        self._neighbours = [_padded(links) for links in split.plan.links]
        self._num_knots = max(map(len, walks), default=1)
        self.lengths = _CORNER * peak.sds[axes if 1 < len(axes) <= _MOST_PAIRED else []]

        self.middle, knots = self._entry(peak.center, 0 * self._core_center), []
        for walk, logs in zip(walks, stretches, strict=True):
            knots += [
                self._entry(knot, logs[at]) if at else self.middle for at, knot in walk.items()
            ]
            knots += [self.middle] * (self._num_knots - len(walk))
        self._knots: _Entry = jax.tree.map(_by_terms, self.middle, *knots)

    def surplus(
        self, corner: Conditional, terms: np.ndarray, shift: np.ndarray, log_ratio: np.ndarray
    ) -> _Entry:
        """By how much a corner differs from what the knots alone make of it, if it has a mode."""
        expected: _Entry = jax.tree.map(lambda x: x @ terms[: x.shape[-1]], self._knots)
        expected = expected._replace(shifts=shift, log_spreads=self.middle.log_spreads + log_ratio)
        found = self._entry(corner, expected.log_stretches) if corner.value < np.inf else expected
        surplus: _Entry = jax.tree.map(np.subtract, found, expected)
        return surplus._replace(shifts=surplus.shifts / np.exp(log_ratio))

    def field(self, corners: list[_Entry]) -> Field:
        """With each corner's `surplus`."""
        split, center, walks, axes = self._split, self._peak.center, self._walks, self._axes
        table: _Entry = jax.tree.map(_appended, self._knots, *corners)
        first_corner = 1 + len(walks) * self._num_knots

        def by_axis(terms: np.ndarray) -> Array:
            knots = terms[:, 1:first_corner].reshape(len(terms), len(walks), self._num_knots)
            return _typed(knots.swapaxes(0, 1))

        order = np.concatenate([split.hyperparameters[axes], split.nodes])
        covariance = self._peak.covariance[np.ix_(axes, axes)]
        root, widths = _root(covariance), np.linalg.inv(covariance).diagonal() ** -0.5
        log_scale = sum(np.linalg.slogdet(each)[1] for each in (root, self._basis))
        members = np.reshape([members for members, _, _ in center.law.sums], (-1, len(split.nodes)))
        joint = table.log_spreads[:, first_corner:], table.shifts[:, first_corner:]
        return Field(
            order=_typed(order),
            places=_typed(order.argsort()),
            center=_typed(center.position),
            root=_typed(root),
            tails=tails(walks, widths),
            splines=splines(walks),
            spreads=_typed(np.exp(self.middle.log_spreads)),
            log_ratios=by_axis(table.log_spreads),
            shifts=by_axis(table.shifts),
            pairs=Pairs(*map(_typed, (self.lengths, *joint))),
            core=Core(
                basis=_typed(self._basis),
                inverse_basis=_typed(self._inverse_basis),
                center=_typed(self._core_center),
                log_stretches=_typed(table.log_stretches),
                is_additive=self._peak.is_additive,
            ),
            levels=tuple(
                Level(_typed(np.maximum(each, 0)), _typed(slopes), links.shape[1])
                for each, slopes, links in zip(
                    self._neighbours, table.slopes, split.plan.links, strict=True
                )
            ),
            sums=Sums(*map(_typed, (members, table.gains, table.log_shrinks))),
            log_constant=_typed(log_scale + self.middle.log_spreads.sum()),
        )

    def _entry(self, knot: Conditional, log_stretches: np.ndarray) -> _Entry:
        law, x = knot.law, (knot.position - self._peak.center.position)[self._split.nodes]
        for members, gains, shrink in reversed(law.sums):
            x = x + gains * (1 / shrink - 1) * (members @ x)
        center, stretches = self._core_center, np.exp(log_stretches)
        shifts = [self._inverse_basis @ ((center + x[: len(center)]) / stretches - center)]
        precisions = [np.square(law.root.T * stretches @ self._basis).sum(axis=0)]
        for precision, slopes in law.levels:
            shifts.append(x[slopes.shape[1] :][: len(precision)] - slopes @ x[: slopes.shape[1]])
            precisions.append(precision)
        return _Entry(
            shifts=np.concatenate(shifts),
            log_spreads=-np.log(np.concatenate(precisions)) / 2,
            log_stretches=log_stretches,
            slopes=[*map(_at_columns, (slopes for _, slopes in law.levels), self._neighbours)],
            gains=np.reshape([gains for _, gains, _ in law.sums], (-1, len(x))),
            log_shrinks=np.log([shrink for _, _, shrink in law.sums]),
        )


def _by_terms(middle: np.ndarray, *knots: np.ndarray) -> np.ndarray:
    return np.stack([middle, *(knot - middle for knot in knots)], axis=-1)


def _appended(terms: np.ndarray, *more: np.ndarray) -> np.ndarray:
    return np.concatenate([terms, *(each[..., None] for each in more)], axis=-1)


def _typed(array: Any) -> Array:
    return np.array(array, np.int32 if array.dtype.kind == "i" else float, order="C")


def _root(covariance: np.ndarray) -> np.ndarray:
    """The root whose columns each stay closest to one hyperparameter."""
    sds = np.sqrt(covariance.diagonal())
    values, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    root: np.ndarray = sds[:, None] * (axes * np.sqrt(values) @ axes.T)
    return root


def _padded(links: csr_array) -> np.ndarray:
    """Each row's columns, and then -1."""
    degrees = np.diff(links.indptr)
    padded = np.full((len(degrees), max(degrees.max(), 1)), -1)
    padded[np.arange(padded.shape[1]) < degrees[:, None]] = links.indices
    return padded


def _at_columns(matrix: csr_array, columns: np.ndarray) -> np.ndarray:
    found, (rows, places) = np.zeros(columns.shape), np.nonzero(columns >= 0)
    if len(rows):
        found[rows, places] = matrix[rows, columns[rows, places]]
    return found
