"""Tell which coordinates the field's precision depends on.

Move the field by v and by -v. The mean of the two gradients by a coordinate h, less the gradient
at rest, is vᵀ (∂Q/∂h) v / 2: zero unless the precision Q turns with h. Where v is a draw of the
field and h is in standard deviations, the spread of that number is h's *leverage*. It is 1 or more
for a scale that the field alone informs, and near 0 for an intercept.
"""

import numpy as np

from prlmc_jax.fit.field.conditional import Conditional, Split
from prlmc_jax.fit.field.density import Density
from prlmc_jax.fit.field.hessian import Pattern
from prlmc_jax.fit.field.marginal import Peak

MOST = 10  # Each move of their climb takes a Hessian for every pair of them.
_NUM_PROBES = 31  # pairs, which with their center fit in a round of the usual width
_SHORT = 0.25  # of a draw, so that the fourth derivative hardly shows
_STEADY = 3.0  # a mean, in standard deviations, that only a sum of many like terms has
_WORTH_ADDING, _WORTH_KEEPING = 0.8, 0.2  # leverages


def guessed(density: Density, pattern: Pattern, position: np.ndarray) -> np.ndarray:
    """The hubs on which many entries of the Hessian depend alike. This needs no scales."""
    moves = _SHORT * density.rng.random((_NUM_PROBES, len(position))) * ~pattern.is_hub
    even, noise = _even_parts(density, position, moves)
    steadiness = abs(even.mean(axis=0)) / (even.std(axis=0) + noise)
    steadiness = np.where(pattern.is_hub, np.nan_to_num(steadiness), 0)
    best = np.argsort(-steadiness)[:MOST]
    # The steadiness of a sum grows as the root of its terms, and a short series has few.
    return best[steadiness[best] > min(_STEADY, np.sqrt(np.sum(~pattern.is_hub)) / 2)]


def overlooked(
    split: Split, known: Conditional, is_eligible: np.ndarray, least: float = _WORTH_ADDING
) -> np.ndarray:
    """Nodes of the field that have leverage. Each is held fixed while the next is sought."""
    density, nodes, law = split.density, split.nodes, known.law
    draws = law.draws(density.rng, 8 * _NUM_PROBES)
    found: list[int] = []
    held = np.zeros((len(nodes), 0))  # The covariance has lost the outer product of these.
    is_eligible = is_eligible[nodes]
    while is_eligible.any() and len(found) + len(split.hyperparameters) < MOST:
        moves = np.zeros((_NUM_PROBES, len(known.position)))
        moves[:, nodes] = _SHORT * draws[:, :_NUM_PROBES].T
        even = _even_parts(density, known.position, moves)[0][:, nodes].T / _SHORT**2
        responses = law.solve(even) - held @ (held.T @ even)
        leverage = np.nan_to_num(responses.std(axis=1) / draws.std(axis=1)) * is_eligible
        best = leverage.argmax()
        if leverage[best] < least:
            break
        column = law.solve(1.0 * (np.arange(len(nodes)) == best)) - held @ held[best]
        held = np.column_stack([held, column / np.sqrt(column[best])])
        draws = draws - np.outer(column / column[best], draws[best])
        is_eligible[best] = False
        found.append(nodes[best])
    return np.array(found, int)


def blocking_node(split: Split, last: Conditional, is_eligible: np.ndarray) -> np.ndarray:
    """The node, if any, that is likeliest to have left the field with no mode beyond this one.

    A scale among the nodes does so where it may be zero, as the mode then slides down its funnel.
    """
    return overlooked(split, last, is_eligible, _WORTH_KEEPING)[:1]


def needed(split: Split, peak: Peak) -> np.ndarray:
    """The hyperparameters that have leverage, while the field's mode follows each.

    An additive core keeps all, since one that is weak here may be strong where a scale vanishes.
    """
    if peak.is_additive:
        return split.hyperparameters
    draws = peak.center.law.draws(split.density.rng, _NUM_PROBES)
    changes = (each.hessian.matrix - peak.center.hessian.matrix for each in peak.above)
    spreads = [np.std((draws * (change @ draws)).sum(axis=0)) / 2 for change in changes]
    return split.hyperparameters[np.array(spreads) * peak.sds / peak.spacing > _WORTH_KEEPING]


def _even_parts(
    density: Density, position: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A row for each move, and how much of one rounding could explain."""
    gradients = density(np.vstack([position, position + moves, position - moves])).gradient
    forth, back = np.split(gradients[1:], 2)
    return (forth + back) / 2 - gradients[0], 8 * density.rounding(gradients).max(axis=0)
