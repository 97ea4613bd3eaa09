"""A pytree's structure as JSON. Reading it back runs and imports nothing.

Dicts, lists and tuples come back as they were. A class with named fields comes back as a named
tuple with those fields, and any other container as a list.
"""

import collections
import functools
from typing import Any

import jax

_LEAF = "leaf"


def of(structure: Any) -> Any:
    return _outline(structure.unflatten([0] * structure.num_leaves))


def structure(outline: Any) -> Any:
    return jax.tree.structure(_example(outline))


def _outline(node: Any) -> Any:
    if node is None or type(node) is int:
        return None if node is None else _LEAF
    items = jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node)
    steps = [path[0] for path, _ in items]
    children = [_outline(child) for _, child in items]
    keys = [getattr(step, "key", None) for step in steps]
    if type(node) in (list, tuple):
        return {"kind": type(node).__name__, "children": children}
    if all(isinstance(step, jax.tree_util.GetAttrKey) for step in steps) and not isinstance(
        node, dict
    ):
        return {"kind": "fields", "keys": [step.name for step in steps], "children": children}
    if all(isinstance(step, jax.tree_util.DictKey) for step in steps) and all(
        type(key) in (str, int, float, bool) for key in keys
    ):
        kind = "dict" if type(node) is dict else "ordered"
        return {"kind": kind, "keys": keys, "children": children}
    return {"kind": "list", "children": children}


def _example(outline: Any) -> Any:
    if outline is None or outline == _LEAF:
        return None if outline is None else 0
    children = [_example(child) for child in outline["children"]]
    match outline["kind"]:
        case "dict":
            return dict(zip(outline["keys"], children, strict=True))
        case "ordered":
            return collections.OrderedDict(zip(outline["keys"], children, strict=True))
        case "fields":
            return _named_tuple(tuple(outline["keys"]))(*children)
        case "tuple":
            return tuple(children)
        case _:
            return children


@functools.cache
def _named_tuple(fields: tuple[str, ...]) -> Any:
    return collections.namedtuple("Position", fields, rename=True)
