"""Tabulate the field's laws at the knots as a `Field`."""

from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array

from prlmc_jax.runtime.anywhere import Array, constant
from prlmc_jax.search.field import core
from prlmc_jax.search.field.conditional import Conditional, Split
from prlmc_jax.search.field.marginal import Peak
from prlmc_jax.search.field.walks import Walk, splines, tails
from prlmc_jax.transport.field import Core, Field, Level, Sums


def tabulated(split: Split, peak: Peak, walks: list[Walk]) -> Field:
    """The field, in 64 bits."""
    # The one that ranges furthest must act last, so that it can shrink what the others have done.
    axes = np.argsort([-np.ptp(list(walk)) for walk in walks]).astype(int)
    walks, covariance = [walks[axis] for axis in axes], peak.covariance[np.ix_(axes, axes)]
    center, count = peak.center, max(map(len, walks), default=1)
    stretches = [
        core.stretches(split, walk, peak.spacing[axis], peak.above[axis])
        for axis, walk in zip(axes, walks, strict=True)
    ]
    basis = core.basis(peak, walks, stretches)
    inverse_basis = np.linalg.inv(basis)
    core_center = center.position[split.nodes[: len(basis)]]
    neighbours = [_padded(links) for links in split.plan.links]

    def row(knot: Conditional, logs: np.ndarray) -> dict[str, Any]:
        law, x = knot.law, (knot.position - center.position)[split.nodes]
        for members, gains, shrink in reversed(law.sums):
            x = x + gains * (1 / shrink - 1) * (members @ x)
        shifts = [inverse_basis @ ((core_center + x[: len(basis)]) / np.exp(logs) - core_center)]
        precisions = [np.square(law.root.T * np.exp(logs) @ basis).sum(axis=0)]
        for precision, slopes in law.levels:
            shifts.append(x[slopes.shape[1] :][: len(precision)] - slopes @ x[: slopes.shape[1]])
            precisions.append(precision)
        return {
            "shifts": np.concatenate(shifts),
            "log_spreads": -np.log(np.concatenate(precisions)) / 2,
            "log_stretches": logs,
            "slopes": [*map(_entries, (slopes for _, slopes in law.levels), neighbours)],
            "gains": np.reshape([gains for _, gains, _ in law.sums], (-1, len(x))),
            "log_shrinks": np.log([shrink for _, _, shrink in law.sums]),
        }

    def with_terms(own: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return np.stack([own, *(other - own for other in others)], axis=-1)

    def by_axis(table: np.ndarray) -> np.ndarray:
        return table[:, 1:].reshape(len(table), len(walks), count).swapaxes(0, 1)

    middle, rows = row(center, 0 * core_center), []
    for walk, logs in zip(walks, stretches, strict=True):
        rows += [row(knot, logs[at]) if at else middle for at, knot in walk.items()]
        rows += [middle] * (count - len(walk))
    table = jax.tree.map(with_terms, middle, *rows)
    order = np.concatenate([split.hyperparameters[axes], split.nodes])
    root = _root(covariance)
    log_scale = middle["log_spreads"].sum() + np.linalg.slogdet(basis)[1]
    widths = np.append(np.linalg.inv(covariance).diagonal() ** -0.5, center.widths)

    members = np.reshape([members for members, _, _ in center.law.sums], (-1, len(split.nodes)))

    def typed(array: Any) -> Array:
        return constant(np.array(array, order="C"), np.int32 if array.dtype.kind == "i" else float)

    return Field(
        order=typed(order),
        places=typed(order.argsort()),
        center=typed(center.position),
        root=typed(root),
        tails=tails(walks, widths[: len(walks)]),
        splines=splines(walks),
        spreads=typed(np.exp(middle["log_spreads"])),
        log_ratios=typed(by_axis(table["log_spreads"])),
        shifts=typed(by_axis(table["shifts"])),
        core=Core(
            typed(basis),
            typed(inverse_basis),
            typed(core_center),
            typed(table["log_stretches"]),
            constant(peak.is_additive),
        ),
        levels=tuple(
            Level(typed(np.maximum(each, 0)), typed(slopes))
            for each, slopes in zip(neighbours, table["slopes"], strict=True)
        ),
        sums=Sums(*map(typed, (members, table["gains"], table["log_shrinks"]))),
        widths=typed(widths),
        log_scale=typed(log_scale + np.linalg.slogdet(root)[1]),
    )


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


def _entries(matrix: csr_array, columns: np.ndarray) -> np.ndarray:
    found, (rows, places) = np.zeros(columns.shape), np.nonzero(columns >= 0)
    if len(rows):
        found[rows, places] = matrix[rows, columns[rows, places]]
    return found
