"""From a density to the map of its latent field."""

import contextlib
import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from prlmc_jax.fit.field import hyperparameters, marginal, other_peaks, sparsity, tables, walks
from prlmc_jax.fit.field.conditional import Split
from prlmc_jax.fit.field.density import Density, NoField
from prlmc_jax.fit.field.elimination import LARGE, LARGEST_CORE
from prlmc_jax.fit.field.hessian import Pattern
from prlmc_jax.fit.field.marginal import Peak
from prlmc_jax.fit.field.walks import Walk
from prlmc_jax.transport.affine import LARGEST_DENSE
from prlmc_jax.transport.field import Field

_MOST_REVISIONS = 3
_HESSIANS, _FOR_A_PAIR = 24, 8  # that a hyperparameter needs at the least, and each pair besides
# A bend does about as well on groups of effects that are not linked to each other, unless they are
# very many. Even then a search may take only so many rounds, or one for every few coordinates.
_LARGEST_GROUP, _BRIEF, _FEW = 8, 150, 4
_IN_A_CHAIN = 3  # links of a coordinate: to itself, and to a neighbour on each side
_VOTING_GRADIENTS = 1000  # Each row that votes takes two Hessians, so large models have few.
# Under scales that are far too small for the data, heavy tails give the field a mode at every
# observation. A second climb begins with their logs this much higher, and a third at zero.
_SMOOTHER = 4.0
_NUDGE = 0.01  # A factor that is exactly zero would hide what it multiplies.


def is_promising(density: Density, start: np.ndarray) -> bool:
    """Whether the Hessian is sparse, and the model is large or like a series with scales.

    One round settles that for most models, and 32 bits are enough.
    """
    if len(start) <= sparsity.FEW_LINKS + 1:
        return False
    with contextlib.suppress(NoField):
        sketch = sparsity.sketched(density, start)
        if len(start) > LARGE:
            return True
        if sketch.degree >= _IN_A_CHAIN and sketch.is_hub.any():
            return not _has_only_small_groups(sparsity.detected(density, start))
    return False


def sparse(density: Density, starts: np.ndarray, looks_around: bool) -> list[tuple[Field, float]]:
    """The field of a density with a sparse Hessian, from `starts` that may be far from its mass."""
    start = _calmest(density, starts[0])
    pattern = sparsity.detected(density, start)
    if _has_only_small_groups(pattern):
        density.budget = min(density.budget, max(_BRIEF, len(start) / _FEW))
    is_users, nudge = start.any(), _NUDGE * density.rng.uniform(-1, 1, len(start))
    start = start + nudge
    chosen = hyperparameters.guessed(density, pattern, start)
    if not len(chosen) and (len(start) <= LARGEST_DENSE or pattern.links.nnz == len(start)):
        raise NoField("an affine map does as well")
    smoother = start + _SMOOTHER * np.isin(np.arange(len(start)), chosen)
    for each in [start, smoother, nudge] if is_users else [start, smoother]:
        with contextlib.suppress(NoField):
            split, peak = _revised(density, pattern, chosen, each)
            return _at_each_peak(split, peak, pattern, looks_around)
    raise NoField("no start leads to a peak")


def dense(density: Density, typical: np.ndarray) -> list[tuple[Field, float]]:
    """The field of any density with one mode, from rows that are `typical` of it.

    Away from the field's mode, some of its own coordinates pass for hyperparameters. They differ
    from row to row, so the rows vote.
    """
    size = typical.shape[1]
    pattern, votes = Pattern.dense(size), np.zeros(size)
    whole = Split(density, pattern, np.zeros(0, int))
    voters = typical[: max(_VOTING_GRADIENTS // size, 1)]
    for row in voters:
        if (known := whole.at(row)).factor is not None:
            votes[hyperparameters.overlooked(whole, known, pattern.is_hub)] += 1
        if not votes.any():
            break
    chosen = np.argsort(-votes, stable=True)[: hyperparameters.MOST]
    chosen = chosen[2 * votes[chosen] > len(voters)]
    if not len(chosen):
        raise NoField("there are no hyperparameters")
    return _at_each_peak(*_revised(density, pattern, chosen, np.median(typical, axis=0)), pattern)


def _at_each_peak(
    split: Split, peak: Peak, pattern: Pattern, looks_around: bool = True
) -> list[tuple[Field, float]]:
    """A field for each peak of the hyperparameters' marginal, and the log of its mass."""
    found = []
    for each in other_peaks.beside(split, peak) if looks_around else [peak]:
        with contextlib.suppress(NoField):
            found.append((_tabulated(split, each, pattern), each.log_mass))
    return found


def _has_only_small_groups(pattern: Pattern) -> bool:
    """Whether the effects fall apart into several, once the hubs are fixed."""
    groups = connected_components(pattern.among(np.flatnonzero(~pattern.is_hub)).links)[1]
    return bool(np.bincount(groups, minlength=1).max() <= min(_LARGEST_GROUP, len(groups) / 2))


def _calmest(density: Density, start: np.ndarray) -> np.ndarray:
    """The origin is usually better than a random start, but the user may know a better one."""
    found = density(np.array([start, 0 * start]))
    calmest: np.ndarray = found.position[np.nan_to_num(found.value, nan=np.inf).argmin()]
    return calmest


def _revised(
    density: Density, pattern: Pattern, chosen: np.ndarray, start: np.ndarray
) -> tuple[Split, Peak]:
    """Climb, and choose the hyperparameters again by what the peak shows, until they stay."""
    is_untried = pattern.is_hub.copy()
    for _ in range(_MOST_REVISIONS):
        split = Split(density, pattern, chosen)
        count = _HESSIANS * len(chosen) + _FOR_A_PAIR * math.comb(len(chosen), 2)
        density.afford(count * split.num_colours)
        peak = marginal.climbed(split, start)
        is_untried[chosen] = False
        kept = hyperparameters.needed(split, peak)
        added = hyperparameters.overlooked(split, peak.center, is_untried)
        if len(kept) == len(chosen) and not len(added):
            break
        chosen, start = np.append(kept, added), peak.center.position
    return split, peak


def _walked(split: Split, peak: Peak, pattern: Pattern) -> tuple[Split, Peak, list[Walk]]:
    """Walk out to the knots; and again with one more hyperparameter, if that clears the way."""
    knots = walks.walked(split, peak)
    if dead_ends := walks.dead_ends(knots):
        added = hyperparameters.blocking_node(split, dead_ends[0], pattern.is_hub)
        if len(added):
            with contextlib.suppress(NoField):
                wider = Split(split.density, pattern, np.append(split.hyperparameters, added))
                new_peak = marginal.climbed(wider, peak.center.position)
                new_knots = walks.walked(wider, new_peak)
                if len(walks.dead_ends(new_knots)) < len(dead_ends):
                    return wider, new_peak, new_knots
    return split, peak, knots


def _tabulated(split: Split, peak: Peak, pattern: Pattern) -> Field:
    split, peak, knots = _walked(split, peak, pattern)
    density, center = split.density, peak.center
    ends = [center, *(walk[end(walk)] for walk in knots for end in (min, max))]
    # A coefficient that is near zero at the start, such as a persistence, hides links.
    if not pattern.is_hub.all() and not sparsity.holds(density, ends, split.nodes):
        if len(center.position) > LARGEST_CORE:
            raise NoField("the Hessian is not as sparse as it seemed")
        pattern = Pattern.dense(len(center.position))
        return _tabulated(
            *_revised(density, pattern, split.hyperparameters, center.position), pattern
        )
    field = tables.tabulated(split, peak, knots)
    if not np.isfinite(field.forward(np.ones((1, len(field.center))))[0]).all():
        raise NoField("the tables overflow")
    return field
