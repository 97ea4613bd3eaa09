"""What warm-up learns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import Array, constant, namespace, select
from prlmc_jax.transport import bend as bends
from prlmc_jax.transport import frame as frames
from prlmc_jax.transport.bend import Bend
from prlmc_jax.transport.field import Field
from prlmc_jax.transport.frame import Frame
from prlmc_jax.transport.mixture import Mixture

LARGE_FIELD = 256
"""Coordinates, beyond which a dense frame and a bend of them all take longer to fit than they save.

A larger field is left to its own map, with a low-rank frame and a bend of its hyperparameters.
"""


class Tuning(NamedTuple):
    """All that a round needs from warm-up.

    Times are in the frame, where the posterior's standard deviations are about 1.
    """

    frame: Frame
    step_size: Array
    friction: Array
    target_bias: Array
    spacing: Array  # the time between draws
    hottest: Array  # (p,): a unit vector along which the window's estimated bias is largest
    bend: Bend
    blur: Array  # the spacing that rounding was measured to give the log density's values, or 0
    is_exact: Array  # which kernel is running: the exact one, or else the window
    mixture: Mixture | None = None  # With several modes, its maps lie between the bend and θ.
    field: Field | None = None  # So does the map of a latent field. No run has both.

    def around(self, field: Field) -> "Tuning":
        """With this field, and a frame and a bend that do nothing yet."""
        origin = constant(np.zeros(field.center.shape, field.center.dtype))
        frame = frames.unit(origin, is_dense=len(origin) <= LARGE_FIELD)
        bend = bends.straight(origin if frame.is_dense else origin[: max(len(field.root), 2)])
        return self._replace(frame=frame, bend=bend, field=field)

    def in_order(self, names: list[str]) -> list[str]:
        """The names of θ's coordinates, in the order that the frame and the bend have them."""
        return names if self.field is None else [names[i] for i in self.field.order]

    def located(self, positions: Array, uniform: Array) -> tuple[Array, Array]:
        """Where rows of the user's parameters lie in the frame, and in which modes.

        Where modes overlap, a `uniform` number for each row decides between them.
        """
        modes = namespace(self, positions).zeros(len(positions), np.int32)
        positions, _ = self.within_field(positions)
        if self.mixture is not None:
            positions, modes = self.mixture.located(positions, uniform)
        return self.frame.coordinates(self.bend.coordinates(positions)), modes

    def within_field(self, positions: Array) -> tuple[Array, Array]:
        """Rows of θ as the field's coordinates, and the log of its volume, if there is one."""
        if self.field is None:
            return positions, namespace(positions).zeros_like(positions[:, 0])
        return self.field.coordinates(positions)

    def position(self, x: Array, modes: Array) -> Array:
        """The inverse of `located`, but for the field's map, which comes last."""
        bent = self.bend.position(self.frame.position(x))
        return bent if self.mixture is None else self.mixture.position(bent, modes)

    def evaluated(self, model: Callable[[Array], Point], positions: Array) -> tuple[Point, Point]:
        """The `model` at rows of `position`: in θ, and as it is seen from within the field."""
        if self.field is None:
            return (model(positions),) * 2
        return self.field.evaluated(model, positions)

    def unmixed(self, points: Point, modes: Array) -> Point:
        """Points that are seen so, as chains in these modes see them, before the bend."""
        return points if self.mixture is None else self.mixture.pulled_back(points, modes)

    def widths(self) -> Array:
        """The frame's scale in the user's parameters, which a warp can make far larger."""
        widths = self.bend.widths(self.frame.center, self.frame.scale)
        if self.field is not None:
            return (widths * self.field.widths)[self.field.places]
        if self.mixture is None:
            return widths
        first = self.mixture.components.frame.scale[0] * self.mixture.components.slopes[0]
        return select(self.mixture.is_joint, widths * first, widths)
