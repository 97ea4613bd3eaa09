"""Speak of sets of coordinates in the user's own names."""

import collections
from collections.abc import Iterable

MOST_NAMES = 4  # in a list


def subject(names: list[str], meant: Iterable[int]) -> str:
    """Such as "mu and theta are"."""
    chosen = _named(names, list(meant))
    return f"{_joined(chosen)} {'are' if len(chosen) > 1 else 'is'}"


def listed(names: list[str], meant: Iterable[int]) -> str:
    return _joined(_named(names, list(meant)))


def _named(names: list[str], meant: list[int]) -> list[str]:
    """The names of these coordinates. An array that is meant whole goes by its own."""
    stems = [name.rpartition("[")[0] if name.endswith("]") else name for name in names]
    left_out = collections.Counter(stems) - collections.Counter(stems[i] for i in meant)
    return list(dict.fromkeys(names[i] if left_out[stems[i]] else stems[i] for i in sorted(meant)))


def _joined(names: list[str]) -> str:
    *first, last = names
    if len(first) >= MOST_NAMES:
        first, last = first[: MOST_NAMES - 1], f"{len(names) + 1 - MOST_NAMES} more"
    return f"{', '.join(first)} and {last}" if first else last
