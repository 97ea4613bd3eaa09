"""Walk out along each hyperparameter, and tabulate the field's law there as a `Field`."""

from typing import Any

import jax
import numpy as np
import scipy.interpolate
import scipy.linalg
from scipy.sparse import csr_array

from prlmc_jax.search.field.conditional import ROUGH, Conditional, Split
from prlmc_jax.search.field.marginal import Peak
from prlmc_jax.transport.field import Core, Field, Level, Splines, Sums

# A walk ends this many nats down and this many standard deviations out, which for a scale that may
# be zero is far. Further still, the tables go on in straight lines, as the logs of spreads do.
_DEPTH, _REACH = 8.0, 4.0
_DEEPEST = 20.0  # Even a correlation with another hyperparameter seldom makes up for more.
_LONGEST_STEP, _GROWTH = 0.8, 1.2  # A variance then changes fivefold between the first knots.
_MOST_STEPS, _MOST_HESSIANS = 7, 3  # on each side, and for each knot

Walk = dict[float, Conditional]
"""The knots of one hyperparameter, by their offset from the center."""


def walked(split: Split, peak: Peak) -> list[Walk]:
    center, count = peak.center, len(peak.sds)
    walks: list[Walk] = [{0.0: center} for _ in range(count)]
    ends = [(axis, side, 0.0) for axis in range(count) for side in (-1, 1)]
    for number in range(_MOST_STEPS):
        if not ends:
            break
        steps = np.minimum(1.1 * _REACH * peak.sds, _LONGEST_STEP) * _GROWTH**number
        guides = [walks[axis][offset] for axis, _, offset in ends]
        moves = [side * np.diag(steps)[[axis]] for axis, side, _ in ends]
        found = split.settled(np.vstack([*map(split.moved, guides, moves)]), guides, _MOST_HESSIANS, ROUGH)
        reached, ends = zip(ends, found, strict=True), []
        for (axis, side, last), knot in reached:
            if knot.value < np.inf:
                offset = last + side * steps[axis]
                walks[axis][offset] = knot
                is_inside = abs(offset) < _REACH * peak.sds[axis]
                if knot.value < center.value + (_DEEPEST if is_inside else _DEPTH):
                    ends.append((axis, side, offset))
    for walk, spacing, above in zip(walks, peak.spacing, peak.above, strict=True):
        if len(walk) == 1:
            walk[spacing] = above
    return [dict(sorted(walk.items())) for walk in walks]


def tabulated(split: Split, peak: Peak, walks: list[Walk]) -> Field:
    # The one that ranges furthest must act last, so that it can shrink what the others have done.
    axes = np.argsort([-np.ptp(list(walk)) for walk in walks]).astype(int)
    walks, covariance = [walks[axis] for axis in axes], peak.covariance[np.ix_(axes, axes)]
    center, count = peak.center, max(map(len, walks), default=1)
    stretches = [_log_stretches(center, walk) for walk in walks]
    basis, inverse_basis = _basis(center, walks, stretches)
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
    log_scale = middle["log_spreads"].sum() - np.log(center.law.root.diagonal()).sum()
    field: Any = Field(
        order=order,
        places=order.argsort(),
        center=center.position,
        root=root,
        splines=_splines(walks, count),
        spreads=np.exp(middle["log_spreads"]),
        log_ratios=by_axis(table["log_spreads"]),
        shifts=by_axis(table["shifts"]),
        core=Core(basis, inverse_basis, core_center, table["log_stretches"]),
        levels=tuple(map(Level, (np.maximum(each, 0) for each in neighbours), table["slopes"])),
        sums=Sums(1.0 * center.hessian.sums, table["gains"], table["log_shrinks"]),
        widths=np.append(np.linalg.inv(covariance).diagonal() ** -0.5, center.widths),
        log_scale=np.asarray(log_scale + np.linalg.slogdet(root)[1]),
    )
    dtypes = {"f": split.density.dtype, "i": np.int32}
    return jax.tree.map(lambda part: part.astype(dtypes[part.dtype.kind], order="C"), field)


def _log_stretches(center: Conditional, walk: Walk) -> dict[float, np.ndarray]:
    """For each knot, a scaling of the core's coordinates under which one basis suits them all.

    A centred field needs none. In a non-centred one, the diagonal shows how each is scaled.
    """
    middle = center.law.core
    jacobi = {at: np.log(middle.diagonal() / knot.law.core.diagonal()) / 2 for at, knot in walk.items()}
    options = [dict.fromkeys(walk, np.zeros(len(middle))), jacobi]

    def misfit(logs: dict[float, np.ndarray]) -> float:
        """How far the two knots beside the center are from sharing their eigenvectors."""
        nearest = sorted(walk, key=abs)[1:3]
        whitened = []
        for at in nearest[0], nearest[-1]:
            half = scipy.linalg.solve_triangular(center.law.root, _stretched(walk[at], logs[at]), lower=True)
            whitened.append(scipy.linalg.solve_triangular(center.law.root, half.T, lower=True))
        product = whitened[0] @ whitened[1]
        return float(np.linalg.norm(product - product.T))

    return min(options, key=misfit)


def _stretched(knot: Conditional, logs: np.ndarray) -> np.ndarray:
    precision: np.ndarray = knot.law.core * np.outer(np.exp(logs), np.exp(logs))
    return precision


def _basis(
    center: Conditional, walks: list[Walk], stretches: list[dict[float, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """A basis that whitens the core at the center, and keeps it diagonal at the ends of the walks.

    That is exact for a precision A + f(h)·B, by the generalised eigenvectors of A and B. Also
    returns its inverse.
    """
    middle = center.law.core
    turn = np.zeros_like(middle)
    for walk, logs in zip(walks, stretches, strict=True):
        low, high = min(walk), max(walk)
        turn += _stretched(walk[low], logs[low]) - _stretched(walk[high], logs[high])
    _, basis = scipy.linalg.eigh(turn, middle)
    return basis, basis.T @ middle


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


def _splines(walks: list[Walk], count: int) -> Splines:
    """Hermite's cubics, which read only nearby knots: far ones may be a million times larger."""
    knots: Any = np.full((len(walks), count), np.inf)
    pieces: Any = np.zeros((len(walks), count + 1, 4, count))
    for axis, walk in enumerate(walks):
        offsets, size = np.array(list(walk)), len(walk)
        values = np.eye(size, count)
        slopes = np.gradient(values, offsets, axis=0, edge_order=min(size - 1, 2))
        cubics = scipy.interpolate.CubicHermiteSpline(offsets, values, slopes).c
        knots[axis, :size] = offsets
        pieces[axis, 1:size] = cubics[::-1].swapaxes(0, 1)
        pieces[axis, 0, :2] = values[0], slopes[0]
        pieces[axis, size, :2] = values[-1], slopes[-1]
    return Splines(knots, pieces)
