"""Stan's flat vectors as variables with names and shapes."""

import collections
import contextlib
import re
from collections.abc import Iterable

import bridgestan
import numpy as np

from prlmc_jax.runtime.arrays import Array

_INDEX = re.compile(r"\.(\d+)")


def places(flat_names: Iterable[str]) -> dict[str, Array]:
    """For each variable, an array of its shape that says where each element is in the vector.

    The names are like "b.2.3". The parts of a tuple or of a complex number become variables of
    their own, such as "pair:1" and "z.real".
    """
    found = collections.defaultdict[str, dict[tuple[int, ...], int]](dict)
    for place, name in enumerate(flat_names):
        found[_INDEX.sub("", name)][tuple(map(int, _INDEX.findall(name)))] = place
    return {
        name: np.reshape([each[index] for index in sorted(each)], max(each))
        for name, each in found.items()
    }


def coordinates(model: bridgestan.StanModel) -> list[str]:
    """A name such as "b[2, 3]" for each number of the unconstrained vector.

    Stan lists the names with the first index changing fastest. But it stores an array with the
    last changing fastest, and only a matrix by columns.
    """
    names, constrained = [""] * model.param_unc_num(), places(model.param_names())
    for name, where in places(model.param_unc_names()).items():
        stored = np.sort(where, axis=None).reshape(where.shape)
        if _is_matrix(model, stored, constrained.get(name, np.zeros(0))):
            stored = stored.reshape(stored.mT.shape).mT
        for index, place in np.ndenumerate(stored):
            names[place] = name + (str([i + 1 for i in index]) if index else "")
    return names


def _is_matrix(model: bridgestan.StanModel, stored: Array, constrained: Array) -> bool:
    """Whether a variable's second number moves an element outside its first row."""
    if stored.ndim < 2 or stored.ndim != constrained.ndim or min(stored.shape[-2:]) < 2:
        return False
    points = np.zeros((2, model.param_unc_num()))
    points[1, stored.flat[1]] = 1
    with contextlib.suppress(RuntimeError):  # Bounds that depend on parameters may cross here.
        before, after = (model.param_constrain(point)[constrained] for point in points)
        return bool((before != after)[..., 1:, :].any())
    return False
