"""Choose coordinates for the dense core in which its precision stays nearly diagonal."""

from typing import TypeAlias

import numpy as np
import scipy.linalg

from prlmc_jax.fit.field.conditional import Split
from prlmc_jax.fit.field.marginal import Peak
from prlmc_jax.fit.field.walks import Walk, splines

Stretches: TypeAlias = dict[float, np.ndarray]
"""For each knot of a walk, the logs of the factors by which the core's coordinates have grown."""

_UNNOTICED = 0.05  # an error in the interpolated mean, in standard deviations
_SAY = 1e-6  # of the center's precision, which must still settle what no term touches


def stretches(split: Split, peak: Peak, axis: int, walk: Walk) -> Stretches:
    """Those of a non-centred field, which its diagonal shows, or none if they do not help.

    An additive core has none: they would move its mean, which a vanishing scale holds fast.
    """
    center, offset, unseen = walk[0].law, peak.spacing[axis], peak.above[axis]  # between two knots
    nodes, diagonal = split.nodes[: len(center.core)], center.core.diagonal()
    none = dict.fromkeys(walk, 0 * diagonal)
    if peak.is_additive:
        return none
    weights = splines([walk]).weights(np.array([[offset]]))[0][0, :, 0]

    def twist(logs: Stretches) -> float:
        """How far the knots beside the center are from sharing their eigenvectors."""
        nearest = sorted(walk, key=abs)[1:3]
        first, second = (center.whitened(_precision(walk, logs, nearest[i])) for i in (0, -1))
        product = first @ second
        return float(np.linalg.norm(product - product.T))

    def miss(logs: Stretches) -> float:
        means = [knot.position[nodes] / np.exp(logs[at]) for at, knot in walk.items()]
        mean = weights @ np.array(means) * np.exp(weights @ np.array(list(logs.values())))
        return float(np.linalg.norm((mean - unseen.position[nodes]) @ unseen.law.root))

    some = {at: np.log(diagonal / knot.law.core.diagonal()) / 2 for at, knot in walk.items()}
    helps = miss(some) < miss(none) + _UNNOTICED and twist(some) < twist(none)
    return some if helps else none


def basis(peak: Peak, walks: list[Walk], logs: list[Stretches]) -> np.ndarray:
    """Columns that whiten the core at the center, and keep it diagonal at the ends of the walks.

    That is exact for a precision A + f(h)·B, by the generalised eigenvectors of A and B.
    """
    law = peak.center.law
    turns = [
        law.whitened(_precision(walk, own, min(walk)) - _precision(walk, own, max(walk)))
        for walk, own in zip(walks, logs, strict=True)
    ]
    axes = _separating(turns) if peak.is_additive else np.linalg.eigh(sum(turns, 0 * law.core))[1]
    columns: np.ndarray = scipy.linalg.solve_triangular(law.root, axes, trans="T", lower=True)
    return columns


def _separating(terms: list[np.ndarray]) -> np.ndarray:
    """Unit columns that diagonalise two terms at once, and more of them as far as may be.

    What a term leaves free, as a walk's steps do its level, must be a column exactly. Otherwise it
    would shrink with that term's scale. So the rest of the precision gets almost no say.
    """
    shares = [
        axes * abs(each / abs(each).max()) @ axes.T for each, axes in map(np.linalg.eigh, terms)
    ]
    weighted = sum(weight * share for weight, share in enumerate(shares, 1))
    axes = scipy.linalg.eigh(weighted, sum(shares, _SAY * np.eye(len(terms[0]))))[1]
    columns: np.ndarray = axes / np.linalg.norm(axes, axis=0)
    return columns


def _precision(walk: Walk, logs: Stretches, at: float) -> np.ndarray:
    stretched: np.ndarray = walk[at].law.core * np.outer(np.exp(logs[at]), np.exp(logs[at]))
    return stretched
