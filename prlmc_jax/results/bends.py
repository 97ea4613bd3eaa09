"""Say in the user's own names what the bent frame does."""

import collections

import numpy as np

from prlmc_jax.geometry import bend as bends
from prlmc_jax.geometry.bend import Bend

_NOTICEABLE = 0.1  # in standard deviations, or as a log factor, for one of the parent's
_MOST_NAMES = 4


def describe(bend: Bend, names: list[str]) -> list[str]:
    """A sentence for each parent and kind of dependence, and one for the warped coordinates."""
    if not bend.is_used:
        return []
    slope, gate, shift, gated_shift, curve = np.moveaxis(bend.weights[..., bends.OF_PARENTS], 1, 0)
    effects = {
        "scaled by": slope - gate / 4,
        "centred on": shift + gated_shift / 2,
        "curved along": curve,
    }
    sentences = []
    for relation, effect in effects.items():
        is_strong = (np.abs(effect) > _NOTICEABLE) & (bend.parents >= 0)
        for parent, _ in collections.Counter(bend.parents[is_strong].tolist()).most_common():
            children = (is_strong & (bend.parents == parent)).any(axis=1)
            sentences.append(f"{_subject(names, children)} {relation} {names[parent]}")
    is_warped = np.abs(bend.weights[..., -1]).max(axis=1) > _NOTICEABLE
    if is_warped.any():
        sentences.append(f"{_subject(names, is_warped)} warped, to remove skew or even out tails")
    return sentences


def _subject(names: list[str], is_meant: np.ndarray) -> str:
    """The coordinates with their verb. An array that is meant whole goes by its own name."""
    stems = [name.rpartition("[")[0] if name.endswith("]") else name for name in names]
    partly = {stem for stem, meant in zip(stems, is_meant, strict=True) if not meant}
    chosen = (names[i] if stems[i] in partly else stems[i] for i in np.flatnonzero(is_meant))
    *first, last = dict.fromkeys(chosen)
    if len(first) >= _MOST_NAMES:
        first, last = first[: _MOST_NAMES - 1], f"{len(first) + 2 - _MOST_NAMES} more"
    return f"{', '.join(first)} and {last} are" if first else f"{last} is"
