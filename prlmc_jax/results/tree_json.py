"""A pytree's structure as JSON. Reading it back runs and imports nothing.

Dicts, lists and tuples come back as they were. A class of the user's comes back as a stand-in: a
named tuple if it has named fields, and otherwise a list.
"""

import collections
import dataclasses
import enum
import functools
from typing import Any

import jax
import numpy as np

from prlmc_jax.model.layout import PyTree

_LEAF = "leaf"


@jax.tree_util.register_pytree_with_keys_class
class _Items(list[Any]):
    """The stand-in for a container whose items have no names."""

    def tree_flatten_with_keys(self) -> Any:
        return [(jax.tree_util.SequenceKey(i), item) for i, item in enumerate(self)], None

    @classmethod
    def tree_unflatten(cls, _: None, items: Any) -> "_Items":
        return cls(items)


@dataclasses.dataclass(frozen=True, eq=False)
class _Key:
    """The stand-in for a dict's key of any other class. A member of an enum finds its own."""

    kind: str
    name: str
    place: int = 0

    @classmethod
    def of(cls, key: Any) -> "_Key":
        if isinstance(key, cls):
            return key
        return cls(type(key).__name__, key.name if isinstance(key, enum.Enum) else str(key))

    def __eq__(self, other: object) -> bool:
        other = self.of(other)
        return (self.kind, self.name) == (other.kind, other.name)

    def __hash__(self) -> int:
        return hash(self.name)  # as an enum's

    def __lt__(self, other: "_Key") -> bool:
        return self.place < other.place

    def __repr__(self) -> str:
        return f"{self.kind}.{self.name}"


def of(node: PyTree) -> Any:
    if node is None or jax.tree_util.all_leaves([node]):
        return None if node is None else _LEAF
    steps, children = _items(node)
    described: dict[str, Any] = {"children": list(map(of, children))}
    if type(node) in (list, tuple):
        return described | {"kind": type(node).__name__}
    if all(isinstance(step, jax.tree_util.DictKey) for step in steps):
        keys = [_written(step.key) for step in steps]
        return described | {"kind": "dict" if type(node) is dict else "ordered", "keys": keys}
    if all(isinstance(step, jax.tree_util.GetAttrKey) for step in steps):
        return described | {"kind": "fields", "keys": [step.name for step in steps]}
    return described | {"kind": "items"}


def structure(outline: Any) -> Any:
    return jax.tree.structure(_example(outline))


def has_stand_ins(node: PyTree) -> bool:
    """Whether a loaded pytree lacks a class that the saved one had."""
    if node is None or jax.tree_util.all_leaves([node]):
        return False
    steps, children = _items(node)
    has_own_keys = any(isinstance(getattr(step, "key", None), _Key) for step in steps)
    return type(node).__module__ == __name__ or has_own_keys or any(map(has_stand_ins, children))


def labels(outline: Any) -> list[tuple[Any, ...]]:
    """For each leaf, the keys on the way to it. An item with no key has None."""
    if outline is None or outline == _LEAF:
        return [] if outline is None else [()]
    children = outline["children"]
    keys = map(_read, outline.get("keys", [None] * len(children)))
    return [
        (key, *path) for key, child in zip(keys, children, strict=True) for path in labels(child)
    ]


def _items(node: PyTree) -> tuple[list[Any], list[PyTree]]:
    items = jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node)
    return [path[0] for path, _ in items], [child for _, child in items]


def _written(key: Any) -> Any:
    if isinstance(key, np.generic) and key.dtype.kind in "biufU":
        return key.item()
    if isinstance(key, tuple):
        return list(map(_written, key))
    if key is None or isinstance(key, str | int | float):  # JSON gives an enum of these its value.
        return key
    return {"class": _Key.of(key).kind, "name": _Key.of(key).name}


def _read(key: Any, place: int = 0) -> Any:
    if isinstance(key, list):
        return tuple(_read(part, place) for part in key)
    return _Key(key["class"], key["name"], place) if isinstance(key, dict) else key


def _example(outline: Any) -> Any:
    if outline is None or outline == _LEAF:
        return None if outline is None else 0
    children = [_example(child) for child in outline["children"]]
    keys = [_read(key, place) for place, key in enumerate(outline.get("keys", []))]
    match outline["kind"]:
        case "dict" if keys == sorted(keys):  # JAX orders a dict's leaves by their keys.
            return dict(zip(keys, children, strict=True))
        case "dict" | "ordered":
            return collections.OrderedDict(zip(keys, children, strict=True))
        case "fields":
            return _named_tuple(tuple(keys))(*children)
        case "tuple":
            return tuple(children)
        case "list":
            return children
        case _:
            return _Items(children)


@functools.cache
def _named_tuple(fields: tuple[str, ...]) -> Any:
    return collections.namedtuple("Position", fields, rename=True, module=__name__)
