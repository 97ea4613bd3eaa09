"""The position that the sampler moves for a PyMC model, and its log density.

A point, in PyMC's word, has each free variable on its unconstrained scale. A position differs from
it in two ways: it has no discrete variable, and each angle is a point in the plane.
"""

from collections.abc import Mapping
from typing import Any

import jax
from pymc.distributions import transforms

from prlmc_jax.model import angles
from prlmc_jax.model.position_key import position_key
from prlmc_jax.pymc import discrete, graph


class Target:
    """`example` is any point. If not `in_plane`, angles stay on the whole line, as in PyMC."""

    def __init__(self, model: Any, example: Mapping[str, Any], in_plane: bool = True) -> None:
        self.example = example
        self.angles = circular(model) if in_plane else []
        self._discrete = discrete.names(model)
        if len(self._discrete) == len(model.value_vars):
            raise ValueError(
                "The model has no continuous free variable, so there is nothing to sample. If it "
                "has discrete ones, use pm.sample."
            )
        self._sum = discrete.Sum(model, example) if self._discrete else None
        self._logdensity = self._sum.logdensity if self._sum else graph.logdensity(model, example)

    def position(self, point: Mapping[str, Any]) -> dict[str, Any]:
        continuous = {name: x for name, x in point.items() if name not in self._discrete}
        return angles.to_plane(continuous, self.angles)

    def point(self, position: Mapping[str, Any]) -> graph.Arrays:
        """Its discrete variables are a draw, given the others and the data."""
        point = angles.from_plane(position, self.angles)
        return point | (self._sum.draw(position_key(position), point) if self._sum else {})

    def logdensity(self, position: Mapping[str, Any]) -> jax.Array:
        value = self._logdensity(angles.from_plane(position, self.angles))
        return value - angles.potential(position, self.angles) if self.angles else value

    def log_mass(self) -> float:
        """What the angles' radii add to the log of the density's integral."""
        return angles.log_mass(sum(self.example[name].size for name in self.angles))


def circular(model: Any) -> list[str]:
    """The names of the angles in a point."""
    return [
        model.rvs_to_values[variable].name
        for variable in model.free_RVs
        if isinstance(model.rvs_to_transforms[variable], type(transforms.circular))
    ]
