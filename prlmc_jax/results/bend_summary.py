"""Say in the user's own names what the bent frame does."""

import collections

import numpy as np

from prlmc_jax.transport import warp
from prlmc_jax.transport.bend import Bend
from prlmc_jax.transport.field import Field
from prlmc_jax.transport.triangular import CURVE, FIRST_MEAN, NUM_FORMS

_NOTICEABLE = 0.1  # in standard deviations, or as a log factor, for one of the parent's
_MOST_NAMES = 4  # in a list, and parents with a sentence of their own


def describe(bend: Bend, names: list[str]) -> list[str]:
    """Sentences for each kind of dependence, and one for the warped coordinates."""
    if not bend.is_used:
        return []
    parents, roles, weights = bend.triangular
    is_strong = (parents >= 0) & (np.abs(weights[:, NUM_FORMS:]) > _NOTICEABLE)
    is_scale, is_curve = is_strong & (roles < FIRST_MEAN), is_strong & (roles == CURVE)
    # A mean by itself is only a correlation, which any frame removes.
    is_mean = is_strong & ~is_scale & ~is_curve & is_scale.any(axis=1, keepdims=True)
    sentences = []
    for relation, is_meant in (
        ("scaled by", is_scale),
        ("centred on", is_mean),
        ("curved along", is_curve),
    ):
        found = [[parent] for parent, _ in collections.Counter(parents[is_meant]).most_common()]
        if len(found) > _MOST_NAMES:
            found[_MOST_NAMES - 1 :] = [[parent for (parent,) in found[_MOST_NAMES - 1 :]]]
        for group in found:
            children = np.flatnonzero((is_meant & np.isin(parents, group)).any(axis=1))
            sentences.append(
                f"{_subject(names, children)} {relation} {_listed(_named(names, group))}"
            )
    warped = np.flatnonzero(np.abs(bend.warps[:, warp.SKEW :]).max(axis=1) > _NOTICEABLE)
    if len(warped):
        sentences.append(f"{_subject(names, warped)} warped, to remove skew or even out tails")
    return sentences


def describe_field(field: Field, names: list[str]) -> list[str]:
    """A sentence for the field, and one for each constraint on it."""
    scales, nodes = np.split(field.order, [len(field.root)])
    follows = f" that follows {_listed(_named(names, scales.tolist()))}" if len(scales) else ""
    is_narrowed = field.sums.log_shrinks[:, 0] < 0  # The others only undo a step of the map.
    sums = [
        _named(names, nodes[members > 0].tolist()) for members in field.sums.members[is_narrowed]
    ]
    return [
        f"{_subject(names, nodes)} a latent field{follows}",
        *(f"the sum of {_listed(members)} is constrained" for members in sums),
    ]


def _subject(names: list[str], meant: np.ndarray) -> str:
    chosen = _named(names, meant.tolist())
    return f"{_listed(chosen)} {'are' if len(chosen) > 1 else 'is'}"


def _named(names: list[str], meant: list[int]) -> list[str]:
    """The names of these coordinates. An array that is meant whole goes by its own."""
    stems = [name.rpartition("[")[0] if name.endswith("]") else name for name in names]
    left_out = collections.Counter(stems) - collections.Counter(stems[i] for i in meant)
    return list(dict.fromkeys(names[i] if left_out[stems[i]] else stems[i] for i in sorted(meant)))


def _listed(names: list[str]) -> str:
    *first, last = names
    if len(first) >= _MOST_NAMES:
        first, last = first[: _MOST_NAMES - 1], f"{len(names) + 1 - _MOST_NAMES} more"
    return f"{', '.join(first)} and {last}" if first else last
