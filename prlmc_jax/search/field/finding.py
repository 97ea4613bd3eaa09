"""From a density to the map of its latent field."""

import numpy as np

from prlmc_jax.search.field import hyperparameters, marginal, sparsity, tables
from prlmc_jax.search.field.conditional import Split
from prlmc_jax.search.field.density import Density, NoField
from prlmc_jax.search.field.elimination import LARGEST_CORE
from prlmc_jax.search.field.hessian import Pattern
from prlmc_jax.search.field.marginal import Peak
from prlmc_jax.transport.field import Field
from prlmc_jax.transport.frame import LARGEST_DENSE

_MOST_REVISIONS = 3


def sparse(density: Density, start: np.ndarray) -> Field:
    """The field of a density whose Hessian is sparse. The `start` may be far from the mass."""
    # The origin is usually a calmer place than a random start, but the user may know a better one.
    starts = density(np.array([start, 0 * start]))
    start = starts.position[np.nan_to_num(starts.value, nan=np.inf).argmin()]
    pattern = sparsity.detected(density, start)
    chosen = hyperparameters.guessed(density, pattern, start)
    if not len(chosen) and (len(start) <= LARGEST_DENSE or pattern.links.nnz == len(start)):
        raise NoField("an affine frame does as well")
    return _field(density, pattern, chosen, start)


def dense(density: Density, typical: np.ndarray) -> Field:
    """The field of any density, from a position that is `typical` of it."""
    pattern = Pattern.dense(len(typical))
    whole = Split(density, pattern, np.zeros(0, int))
    known = whole.at(typical)
    if known.factor is None:
        raise NoField("the Hessian is not finite")
    chosen = hyperparameters.overlooked(whole, known, pattern.is_hub)
    if not len(chosen):
        raise NoField("there are no hyperparameters")
    return _field(density, pattern, chosen, typical)


def _field(density: Density, pattern: Pattern, chosen: np.ndarray, start: np.ndarray) -> Field:
    split, peak = _revised(density, pattern, chosen, start)
    walks = tables.walked(split, peak)
    print("walks", density.rounds, [{round(float(o), 2): round(float(k.value - peak.center.value), 1) for o, k in w.items()} for w in walks])  # DEBUG
    print("levels", [l.shape[0] for l in split.plan.links], len(peak.center.law.core))  # DEBUG
    knots = [peak.center, *(walk[end(walk)] for walk in walks for end in (min, max))]
    # A coefficient that is near zero at the start, such as a persistence, hides links.
    if pattern.is_hub.all() or sparsity.holds(density, knots, split.nodes):
        return tables.tabulated(split, peak, walks)
    print("pattern fails")  # DEBUG
    if len(start) > LARGEST_CORE:
        raise NoField("the Hessian is not as sparse as it seemed")
    return _field(density, Pattern.dense(len(start)), split.hyperparameters, peak.center.position)


def _revised(
    density: Density, pattern: Pattern, chosen: np.ndarray, start: np.ndarray
) -> tuple[Split, Peak]:
    """Climb, and choose the hyperparameters again by what the peak shows, until they stay."""
    is_untried = pattern.is_hub.copy()
    for _ in range(_MOST_REVISIONS):
        print("chosen", density.rounds, chosen)  # DEBUG
        split = Split(density, pattern, chosen)
        peak = marginal.climbed(split, start)
        print("peak", density.rounds, peak.center.position[chosen].round(2), peak.sds.round(3), hyperparameters.leverages(split, peak).round(2))  # DEBUG
        is_untried[chosen] = False
        kept = hyperparameters.needed(split, peak)
        added = hyperparameters.overlooked(split, peak.center, is_untried)
        if len(kept) == len(chosen) and not len(added):
            break
        chosen, start = np.append(kept, added), peak.center.position
    return split, peak
