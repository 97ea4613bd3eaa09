"""Choose coordinates for the dense core in which its precision stays nearly diagonal."""

from typing import TypeAlias

import numpy as np
import scipy.linalg

from prlmc_jax.runtime.anywhere import constant
from prlmc_jax.search.field.conditional import Conditional, Split
from prlmc_jax.search.field.walks import Walk, splines

Stretches: TypeAlias = dict[float, np.ndarray]
"""For each knot of a walk, the logs of the factors by which the core's coordinates have grown."""

_UNNOTICED = 0.05  # an error in the interpolated mean, in standard deviations


def stretches(split: Split, walk: Walk, offset: float, unseen: Conditional) -> Stretches:
    """Those of a non-centred field, which its diagonal shows, or none if they do not help.

    The `unseen` law lies between the knots, at this `offset`.
    """
    center = walk[0].law
    nodes, diagonal = split.nodes[: len(center.core)], center.core.diagonal()
    weights = splines([walk]).weights(constant([[offset]]))[0, :, 0]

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

    none = dict.fromkeys(walk, 0 * diagonal)
    some = {at: np.log(diagonal / knot.law.core.diagonal()) / 2 for at, knot in walk.items()}
    helps = miss(some) < miss(none) + _UNNOTICED and twist(some) < twist(none)
    return some if helps else none


def basis(center: Conditional, walks: list[Walk], logs: list[Stretches]) -> np.ndarray:
    """Columns that whiten the core at the center, and keep it diagonal at the ends of the walks.

    That is exact for a precision A + f(h)·B, by the generalised eigenvectors of A and B.
    """
    turn = np.zeros_like(center.law.core)
    for walk, own in zip(walks, logs, strict=True):
        turn += _precision(walk, own, min(walk)) - _precision(walk, own, max(walk))
    columns: np.ndarray = scipy.linalg.eigh(turn, center.law.core)[1]
    return columns


def _precision(walk: Walk, logs: Stretches, at: float) -> np.ndarray:
    stretched: np.ndarray = walk[at].law.core * np.outer(np.exp(logs[at]), np.exp(logs[at]))
    return stretched
