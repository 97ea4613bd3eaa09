"""Checks on the arguments of public functions. Each error names the argument and the remedy."""

import contextlib
import itertools
import math
import numbers
import os
import traceback
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class SamplingWarning(UserWarning):
    """The draws may be wrong, or fewer than asked for. The message gives cause and remedy."""


def warn(message: str, category: type[Warning] = SamplingWarning, may_raise: bool = True) -> None:
    """Warn at the user's own line. Unless it `may_raise`, a filter that says to only shows it."""
    ours = str(Path(__file__).parents[1]) + os.sep, contextlib.__file__  # It wraps some functions.
    callers = reversed(traceback.extract_stack())
    inside = itertools.takewhile(lambda caller: caller.filename.startswith(ours), callers)
    level = len(list(inside)) + 1
    try:
        warnings.warn(message, category, stacklevel=level)
    except category:
        if may_raise:
            raise
        with warnings.catch_warnings(action="always"):
            warnings.warn(message, category, stacklevel=level)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def is_inside_transformation() -> bool:
    """Whether `jit`, `vmap` or the like is at work, even if no value at hand is traced."""
    try:
        jax.sharding.get_mesh()
    except ValueError:  # Only then is there no concrete mesh, not even an empty one.
        return True
    return False


def count(name: str, value: Any) -> int:
    """Return `value` as an int, if it is a whole number of at least 1."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced. Pass a Python int.")
    number = _real(name, value)
    if not (number >= 1 and number.is_integer()):
        raise ValueError(f"{name} must be a whole number of at least 1, but got {value!r}.")
    return int(number)


def positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is finite and above zero."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced. Pass a Python number.")
    number = _real(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be finite and above zero, but got {value!r}.")
    return number


def share(name: str, value: Any) -> float:
    """Return `value` as a float, if it is between zero and one."""
    if (number := positive(name, value)) >= 1:
        raise ValueError(f"{name} must be between 0 and 1, but got {value!r}.")
    return number


def positive_or_traced(name: str, value: Any) -> float | jax.Array:
    """Like `positive`, but let a traced scalar through."""
    if not isinstance(value, jax.Array) or not is_traced(value):
        return positive(name, value)
    if value.shape != ():
        raise TypeError(f"{name} must be one number, but got shape {value.shape}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)


def key(value: Any) -> jax.Array:
    """Return `value` as a typed random key. Legacy `PRNGKey` arrays give the same stream."""
    if isinstance(value, np.ndarray | jax.Array):
        if value.dtype == np.uint32 and value.ndim == 1:
            value = jax.random.wrap_key_data(jnp.asarray(value))
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key) and value.shape == ():
            return jnp.asarray(value)
    raise TypeError(f"rng_key must be one JAX key, such as jax.random.key(0), but got {value!r}.")


def _real(name: str, value: Any) -> float:
    is_array = isinstance(value, np.ndarray | jax.Array)
    number = value.item() if is_array and value.shape == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be one real number, but got {value!r}.")
    return float(number)
