"""Find where the Hessian is not zero, from gradients alone, in far fewer of them than p.

A few single columns show whether it is sparse at all, which rows are hubs, and which sums are
constrained. The other links come from group testing: coordinates are laid out in a square, whole
rows and columns of it are moved at once, and a part of the gradient that answers to both a row and
a column may depend on the coordinate where they cross.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from prlmc_jax.fit.field.conditional import Conditional
from prlmc_jax.fit.field.density import Density, NoField
from prlmc_jax.fit.field.hessian import Differences, Pattern, gradients
from prlmc_jax.model.point import Point

FEW_LINKS = 7
"""So many make no coordinate a hub, and no Hessian dense, however small the model is."""

_STEP = 0.1  # in the user's units: far above rounding, and seldom out of the support
_NUM_COLUMNS = 63  # With the point itself they fill a round of the usual width.
_DENSE = 1 / 6  # the share of a usual column's entries from which sparsity saves nothing
_HUB = 0.4  # A hub is linked to this share of the usual columns, or of the groups.
_FEWEST_MEMBERS = 32  # A sum of fewer is treated as so many links.
_ALIKE = 0.01  # Rounding in a long sum moves a whole column by up to this share.
_NUM_GROUPINGS = 4  # The first two name a coordinate, and the others rule out false crossings.
_MISSED = 0.05  # of a change in the gradient: more than rounding or a third derivative explains
_MOST_LINKS = 2**25  # that are ever held, to bound memory


class Sketch(NamedTuple):
    """What a few single columns show."""

    point: Point  # one row
    steps: np.ndarray
    is_hub: np.ndarray
    sums: np.ndarray
    degree: int  # of a usual coordinate, without the hubs


def sketched(density: Density, near: np.ndarray) -> Sketch:
    """From one round at a point close to `near`. Raises `NoField` if the Hessian is dense."""
    rng, size = density.rng, len(near)
    position = density.rounded(near + _STEP * rng.uniform(-1, 1, size))
    steps = density.rounded(position + _STEP * rng.uniform(0.5, 1, size)) - position
    columns = rng.permutation(size)[:_NUM_COLUMNS]
    found = density(np.vstack([position, position + steps * (columns[:, None] == np.arange(size))]))
    if not np.isfinite(found.gradient).all() or not np.isfinite(found.value).all():
        raise NoField("the density is not finite here")
    point, moved = Point(*(part[:1] for part in found)), found.gradient[1:]
    noise = _noise(density, point.gradient[0], moved)
    sums = _sums((moved - point.gradient) / steps[columns, None], noise / _STEP, columns)

    answers = np.array([_answers(density, point, sums, gradient) for gradient in moved])
    counts = answers.sum(axis=1)
    if np.median(counts) > max(_DENSE * size, FEW_LINKS):
        raise NoField("the Hessian is dense")
    usual = answers[counts <= 2 * np.median(counts) + 8]
    is_hub = usual.sum(axis=0) > max(_HUB * len(usual), FEW_LINKS)
    return Sketch(point, steps, is_hub, sums, int(np.median(usual[:, ~is_hub].sum(axis=1))))


def detected(density: Density, near: np.ndarray) -> Pattern:
    """The pattern at a point close to `near`."""
    point, steps, *_ = sketch = sketched(density, near)
    pattern, size = _by_groups(density, sketch), len(near)
    # So far the links are only possible ones. Measuring them all removes those that are not real.
    (hessian,) = Differences(density, pattern, np.arange(size)).measured(point, steps[None])
    entries, noise = hessian.matrix.tocoo(), _noise(density, *[point.gradient[0]] * 2) / _STEP
    is_real = abs(entries.data) > np.minimum(noise[entries.row], noise[entries.col])
    return pattern._replace(links=_graph(entries.row[is_real], entries.col[is_real], size))


def holds(density: Density, knots: list[Conditional], nodes: np.ndarray) -> bool:
    """Whether Hessians foretell the gradient nearby, as they do if their pattern misses nothing."""
    pairs = np.array([[knot.position, knot.position] for knot in knots])
    signs = density.rng.choice([-1, 1], len(nodes))
    pairs[:, 1, nodes] += [knot.widths * density.epsilon**0.2 * signs for knot in knots]
    found = density(pairs.reshape(2 * len(knots), -1))
    moves, changes = ((part[1::2] - part[::2])[:, nodes] for part in found[::2])
    for knot, move, change in zip(knots, moves, changes, strict=True):
        matrix, sums, strengths = knot.hessian
        error = change - matrix @ move - strengths * (sums @ move) @ sums
        if np.linalg.norm(error * knot.widths) > _MISSED * np.linalg.norm(move / knot.widths):
            return False
    return True


def _noise(density: Density, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How far rounding could move a gradient, whose small parts may be sums of large ones."""
    noise: np.ndarray = 4 * density.rounding(abs(before) + abs(after) + np.median(abs(before)))
    return noise


def _answers(density: Density, point: Point, sums: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Which parts of the gradient differ from the point's, other than through a sum."""
    change = gradient - point.gradient[0]
    for members in sums:
        change[members] -= np.median(change[members])
    return ~(abs(change) <= _noise(density, point.gradient[0], gradient))


def _sums(entries: np.ndarray, noise: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The sets of coordinates among which these columns of the Hessian have one common entry."""
    is_linked, found = abs(entries) > noise, []
    is_left = is_linked.sum(axis=1) >= _FEWEST_MEMBERS
    while is_left.any():
        first = is_left.argmax()
        common = np.quantile(entries[first, is_linked[first]], 0.5, method="nearest")
        is_common = is_linked & (abs(entries - common) <= noise + _ALIKE * abs(common))
        is_alike = is_left & (2 * (is_common & is_common[first]).sum(1) > is_linked[first].sum())
        members = is_common[is_alike].any(axis=0)
        if common > 0 and is_alike.sum() >= 3 and members[columns[is_alike]].all():
            found.append(members)
        is_left &= ~is_alike
        is_left[first] = False
    return np.array(found, bool).reshape(-1, entries.shape[1])


def _by_groups(density: Density, sketch: Sketch) -> Pattern:
    """The sketch's hubs and sums, with any further hubs, and with every link that may be there."""
    point, steps, is_hub, sums, degree = sketch
    rng, size = density.rng, len(steps)
    side = max(_NUM_COLUMNS + 1, math.isqrt(size) + 1, 4 * degree)
    if size * (degree**2 + is_hub.sum()) > _MOST_LINKS:
        raise NoField("the Hessian has too many entries")
    cells = rng.permutation(side**2)[:size]
    groups = [*divmod(cells, side), *rng.integers(side, size=(_NUM_GROUPINGS - 2, size))]
    moves = (steps * ((own == group) & ~is_hub) for own in groups for group in range(side))
    found = gradients(density, (point.position[0] + move for move in moves))
    answers = np.array([_answers(density, point, sums, gradient) for gradient in found])
    answers = answers.reshape(_NUM_GROUPINGS, side, size)

    is_hub = is_hub | (answers.mean(axis=(0, 1)) > _HUB)
    first, second = (csr_array((part & ~is_hub).T) for part in answers[:2])
    if np.diff(first.indptr) @ np.diff(second.indptr) + size * is_hub.sum() > _MOST_LINKS:
        raise NoField("the Hessian has too many entries")
    rows, across = first.nonzero()
    crossing, down = second[rows].nonzero()
    owners = np.full(side**2, -1)
    owners[cells[~is_hub]] = np.flatnonzero(~is_hub)
    rows, columns = rows[crossing], owners[across[crossing] * side + down]
    is_link = columns >= 0
    for own, answer in zip(groups, answers, strict=True):
        is_link &= answer[own[columns], rows] & answer[own[rows], columns]
    hubs, everyone = np.meshgrid(np.flatnonzero(is_hub), np.arange(size))
    rows, columns = np.append(rows[is_link], hubs), np.append(columns[is_link], everyone)
    return Pattern(_graph(rows, columns, size), is_hub, sums)


def _graph(rows: np.ndarray, columns: np.ndarray, size: int) -> csr_array:
    links = csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return csr_array(links + links.T + scipy.sparse.eye_array(size, dtype=bool))
