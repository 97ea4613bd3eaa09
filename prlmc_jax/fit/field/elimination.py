"""Factor a sparse precision matrix in a few wide steps, as cyclic reduction does.

Each level eliminates coordinates that are not linked to each other. What is left is a dense core.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_array

from prlmc_jax.fit.field import graphs
from prlmc_jax.fit.field.density import NoField
from prlmc_jax.fit.field.hessian import Hessian

LARGE = 256
"""Coordinates, beyond which dense maps and bends take longer to fit than they save.

Up to there a field is all core, since only then can it follow each of its scales to zero.
"""

LARGEST_CORE = 3000  # Its eigenvectors take about ten seconds, and a round 2 GFLOP.
_SMALL_CORE = 128  # A product with so small a matrix costs less than another level does.
_LEAST_SHARE = 1 / 8  # of the coordinates that are left, for a level to repay its compiling
_MOST_LEVELS = 48
_DAMPINGS = 0, 1e-6, 1e-4, 1e-2, 1, 1e2, 1e4  # multiples of the diagonal, as in Levenberg's method
_FLATTEST = 1e-12  # of a curvature in the core, as a share of the diagonal


class Plan(NamedTuple):
    order: np.ndarray  # the core, and then the levels from the last to be eliminated to the first
    links: list[csr_array]  # for each level in that order, its rows by all that come before


def planned(graph: csr_array, rng: np.random.Generator) -> Plan:
    """Eliminate the nodes with the fewest neighbours first, which then gain few new links."""
    size = graph.shape[0]
    left = np.arange(size)
    steps: list[tuple[np.ndarray, np.ndarray, csr_array]] = []
    while size > LARGE and len(left) > _SMALL_CORE and len(steps) < _MOST_LEVELS:
        degrees = np.diff(graph.indptr)
        is_light = degrees <= np.quantile(degrees, 0.25) * 1.25 + 2
        is_gone = graphs.independent_set(graph, rng.random(len(left)) - degrees, is_light)
        is_gone[is_gone.argmax()] &= not is_gone.all()  # The core is never empty.
        if is_gone.mean() < _LEAST_SHARE and len(left) <= LARGEST_CORE:
            break
        links = graph[is_gone][:, ~is_gone]
        graph = csr_array(graph[~is_gone][:, ~is_gone] + links.T @ links)
        steps.append((left[is_gone], left[~is_gone], links))
        left = left[~is_gone]
        if graph.nnz > LARGEST_CORE**2 + 64 * size:
            break
    if len(left) > LARGEST_CORE:
        raise NoField("elimination leaves too large a core")
    order = np.concatenate([left, *(gone for gone, _, _ in reversed(steps))])
    places = order.argsort()
    return Plan(order, [links[:, places[rest].argsort()] for _, rest, links in reversed(steps)])


class Factor(NamedTuple):
    """The Gaussian law that has a Hessian as its precision, or one close to it if there is none."""

    core: np.ndarray  # its precision
    root: np.ndarray  # Cholesky's, lower
    levels: list[tuple[np.ndarray, csr_array]]  # the rows' precisions, and their slopes
    sums: list[tuple[np.ndarray, np.ndarray, float]]  # members, gains and shrink; see `Field`
    is_definite: bool  # whether it is the Hessian's own

    def log_volume(self) -> float:
        """Of the covariance's root."""
        precisions = sum(np.log(precision).sum() for precision, _ in self.levels)
        shrinks = sum(np.log(shrink) for _, _, shrink in self.sums)
        return float(shrinks - precisions / 2 - np.log(self.root.diagonal()).sum())

    def whitened(self, matrix: np.ndarray) -> np.ndarray:
        """Another precision of the core, in coordinates in which this one is the identity."""
        for _ in range(2):
            matrix = scipy.linalg.solve_triangular(self.root, matrix, lower=True).T
        return matrix

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """The covariance times a vector, or times the columns of a matrix."""
        innovations: list[np.ndarray] = []
        for precision, slopes in reversed(self.levels):
            rest, own = np.split(gradient, [slopes.shape[1]])
            innovations.insert(0, (own.T / precision).T)
            gradient = rest + slopes.T @ own
        core = scipy.linalg.cho_solve((self.root, True), gradient, check_finite=False)
        return self._built(core, innovations, power=2)

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """So many columns."""
        normals = rng.standard_normal((len(self.root), count))
        core = scipy.linalg.solve_triangular(self.root, normals, trans="T", lower=True)
        innovations = [
            rng.standard_normal((len(precision), count)) / np.sqrt(precision)[:, None]
            for precision, _ in self.levels
        ]
        return self._built(core, innovations, power=1)

    def _built(self, x: np.ndarray, innovations: list[np.ndarray], power: int) -> np.ndarray:
        for own, (_, slopes) in zip(innovations, self.levels, strict=True):
            x = np.concatenate([x, own + slopes @ x])
        for members, gains, shrink in self.sums:
            x = x + np.multiply.outer(gains, (shrink**power - 1) * (members @ x))
        return x


def factored(plan: Plan, hessian: Hessian) -> Factor | None:
    """None if the Hessian, which is in the plan's order, is not finite or is far from definite."""
    if not np.isfinite(hessian.matrix.data).all() or not (hessian.strengths >= 0).all():
        return None
    diagonal = abs(hessian.matrix.diagonal())
    diagonal[diagonal == 0] = 1
    for damping in _DAMPINGS:
        matrix, levels = hessian.matrix, []
        if damping:
            matrix = csr_array(matrix + scipy.sparse.diags_array(damping * diagonal))
        for links in reversed(plan.links):
            start = links.shape[1]
            precision, coupling = matrix.diagonal()[start:], matrix[start:, :start]
            if not (precision > 0).all():
                break
            slopes = coupling.copy()
            slopes.data /= -np.repeat(precision, np.diff(slopes.indptr))
            levels.append((precision, slopes))
            matrix = csr_array(matrix[:start, :start] + coupling.T @ slopes)
        else:
            factor = _completed(matrix.toarray(), levels[::-1], hessian, diagonal)
            return factor and factor._replace(is_definite=factor.is_definite and not damping)
    return None


def _completed(
    core: np.ndarray,
    levels: list[tuple[np.ndarray, csr_array]],
    hessian: Hessian,
    scales: np.ndarray,
) -> Factor | None:
    """Factor the core, and add each sum by the formula of Sherman and Morrison.

    A field may slide freely until its sum is constrained, and to take so large a move back would
    magnify every error in its tables. So the part of the sum in the core is pinned meanwhile.
    """
    size = len(core)
    pins = hessian.sums[hessian.sums[:, :size].any(axis=1)] * (np.arange(len(scales)) < size)
    stiffness = 1 / (pins[:, :size] @ (1 / abs(core.diagonal())))
    if len(pins):
        core = core + pins[:, :size].T * stiffness @ pins[:, :size]
    definite, root = _definite(core, scales[:size])
    factor = Factor(definite, root, levels, [], definite is core)
    sums = 1.0 * np.vstack([hessian.sums, pins]), np.append(hessian.strengths, -stiffness)
    for members, strength in zip(*sums, strict=True):
        response = factor.solve(members)
        variance = members @ response
        if not 1 + strength * variance > 0:
            return None
        added = members, response / variance, (1 + strength * variance) ** -0.5
        factor = factor._replace(sums=[*factor.sums, added])
    return factor


def _definite(core: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix itself, or one with its eigenvalues made positive; and its root."""
    try:
        return core, np.linalg.cholesky(core)
    except np.linalg.LinAlgError:
        scales = np.sqrt(np.maximum(diagonal, abs(core).max(axis=1) * _FLATTEST))
        values, vectors = np.linalg.eigh(core / np.outer(scales, scales))
        floor = _FLATTEST * max(abs(values).max(), 1)
        half = scales[:, None] * vectors * np.sqrt(np.maximum(abs(values), floor))
        return half @ half.T, np.linalg.cholesky(half @ half.T)
