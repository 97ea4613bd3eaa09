"""Read data or initial values, from JSON or from Python's objects, and write them for Stan."""

import collections
import json
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from prlmc_jax.runtime.arrays import Array

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | None

_NOT_FINITE = {"nan", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"}
_LARGEST_INT = 2**31 - 1  # Stan's


class Values(NamedTuple):
    """A table often has columns of text, which are an error only if the program asks for them."""

    arrays: dict[str, Array]
    faults: dict[str, str]
    """What is wrong with each of the other variables."""


def read(argument: str, source: Source) -> Values:
    """From a path to JSON, its text, a dict or a data frame. Errors name the `argument`."""
    given = _parsed(argument, source) if isinstance(source, str | os.PathLike) else source
    if given is not None and not hasattr(given, "items"):
        raise TypeError(f"{argument} must be a dict or a path to a JSON file, but got {source!r}.")
    found = Values({}, {})
    for name, value in () if given is None else given.items():
        try:
            found.arrays[str(name)] = _numbers(value)
        except ValueError as error:
            found.faults[str(name)] = f"{argument}[{name!r}] {error}"
    return found


def to_json(arrays: Mapping[str, Array]) -> str:
    """Whole numbers are written as integers, which Stan takes for either of its types."""
    return json.dumps({name: _plain(array) for name, array in arrays.items()})


def _parsed(argument: str, source: str | os.PathLike[str]) -> dict[str, Any]:
    is_text = isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("{")
    where = argument if is_text else source
    # From bytes, `json` itself tells UTF-8 from UTF-16, with or without a byte order mark.
    content = str(source).encode() if is_text else Path(source).expanduser().read_bytes()
    try:
        found = json.loads(content, object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise ValueError(
            f"{where} cannot be read as JSON: {error}. Mend it, save it as UTF-8, or write it "
            "again with write_stan_json of CmdStanR or CmdStanPy."
        ) from error
    if not isinstance(found, dict):
        raise ValueError(f'{where} must hold one object with a key for each variable: {{"N": 3}}.')
    return found


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in collections.Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ValueError(f"it gives {name!r} {count} times")
    return dict(pairs)


def _numbers(value: Any) -> Array:
    """The value as floats. The text of a `ValueError` follows the variable's name."""
    if np.ma.is_masked(value):
        raise ValueError("has masked values, and Stan has no missing ones. Drop or fill them.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError("has rows of different lengths. Pad them, or join them.") from error
    if array.dtype.kind in "mM":
        raise ValueError("holds dates or durations. Convert them to numbers.")
    if array.dtype.kind in "biuf":
        return array.astype(float)
    items = np.array(value, object)
    if items.size and all(np.ndim(item) for item in items.flat):  # a column that holds arrays
        return _numbers(items.tolist())
    for index, item in np.ndenumerate(items):
        is_named = isinstance(item, str) and item.lower() in _NOT_FINITE
        if not (is_named or isinstance(item, numbers.Real | np.bool_)):
            place = f" at {[i + 1 for i in index]}" if index else ""
            raise ValueError(
                f"has {item!r:.60}{place}, where Stan needs a number. Drop or fill missing values, "
                "write numbers without quotes, and code categories as 1, 2, 3."
            )
    return items.astype(float)


def _plain(array: Array) -> Any:
    if (abs(array) <= _LARGEST_INT).all() and (array == array.round()).all():
        return array.astype(int).tolist()
    items = array.astype(object)
    items[np.isnan(array)] = "NaN"
    items[np.isposinf(array)], items[np.isneginf(array)] = "Inf", "-Inf"
    return items.tolist()
