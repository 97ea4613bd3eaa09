"""Laplace's approximation of the field, for many values of its hyperparameters at once."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.fit.field import elimination
from prlmc_jax.fit.field.density import Density
from prlmc_jax.fit.field.descent import descended
from prlmc_jax.fit.field.elimination import Factor
from prlmc_jax.fit.field.hessian import Differences, Hessian, Pattern
from prlmc_jax.model.point import Point

# Squared distances from the mode, in standard deviations. The Hessian's determinant changes in
# proportion to the distance, so differences of it need the first. The second does for a table.
PRECISE, ROUGH = 1e-3, 3e-2
_MARGIN = 100  # A descent aims this much closer, since it judges by another Hessian.
_FEWEST_STEPS = 4  # between two Hessians


class Conditional(NamedTuple):
    position: np.ndarray  # all of θ, with the field at its mode
    value: float  # the hyperparameters' marginal potential; infinite if no mode was found
    hessian: Hessian
    factor: Factor | None

    @property
    def widths(self) -> np.ndarray:
        """Each coordinate's standard deviation, while all the others are fixed."""
        diagonal = abs(self.hessian.matrix.diagonal()) + self.hessian.strengths @ self.hessian.sums
        return np.where(diagonal > 0, diagonal, 1) ** -0.5

    @property
    def law(self) -> Factor:
        assert self.factor is not None
        return self.factor


class Split:
    """A density whose coordinates are divided into `hyperparameters` and the field's `nodes`."""

    def __init__(self, density: Density, pattern: Pattern, hyperparameters: np.ndarray) -> None:
        nodes = np.setdiff1d(np.arange(len(pattern.is_hub)), hyperparameters)
        self.density, self.hyperparameters = density, hyperparameters
        self.plan = elimination.planned(pattern.among(nodes).links, density.rng)
        self.nodes = nodes[self.plan.order]
        self._differences = Differences(density, pattern, self.nodes)
        self.num_colours = self._differences.num_colours  # the gradients that a Hessian takes

    def moved(self, known: Conditional, offsets: np.ndarray) -> np.ndarray:
        """A row for each row of offsets to the hyperparameters."""
        positions = np.tile(known.position, (len(offsets), 1))
        positions[:, self.hyperparameters] += offsets
        return positions

    def at(self, position: np.ndarray) -> Conditional:
        """The Hessian at a position where no scales are known. It need not be a mode."""
        point = self.density(position[None])
        (rough,) = self._measured(point, np.ones((1, len(self.nodes))))
        return self._measured(point, np.minimum(rough.widths, 1)[None])[0]

    def settled(
        self,
        starts: np.ndarray,
        guides: list[Conditional],
        most_hessians: int,
        near: float = PRECISE,
    ) -> list[Conditional]:
        """Descend from each start, at first by the Hessian of its guide, and then by its own."""
        points, found = self.density(starts), list(guides)
        lanes = np.arange(len(starts))
        for _ in range(most_hessians):
            steps = _FEWEST_STEPS + self.density.rounds_for(len(lanes) * self.num_colours)
            present = [found[lane] for lane in lanes]
            goals = near / _MARGIN + np.array([*map(self._blur, points.position, present)]) / 4
            laws = [each.law for each in present]
            points = descended(self.density, self.nodes, points, laws, goals, steps)
            widths = np.array([each.widths for each in present])
            for lane, new in zip(lanes, self._measured(points, widths, near), strict=True):
                found[lane] = new
            goes_on = [found[i].value == np.inf and found[i].factor is not None for i in lanes]
            lanes, points = lanes[goes_on], Point(*(part[goes_on] for part in points))
            if not len(lanes):
                break
        return found

    def _measured(
        self, points: Point, widths: np.ndarray, near: float = PRECISE
    ) -> list[Conditional]:
        """A shorter step would be lost in rounding, and a longer feel the third derivative."""
        hessians = self._differences.measured(points, widths * self.density.epsilon**0.2)
        found = []
        for position, value, gradient, hessian in zip(*points, hessians, strict=True):
            factor = elimination.factored(self.plan, hessian) if np.isfinite(value) else None
            here = Conditional(position, np.inf, hessian, factor)
            if factor is not None and factor.is_definite:
                step = factor.solve(gradient[self.nodes])
                distance = step @ gradient[self.nodes]
                if distance < near + self._blur(position, here):
                    mode = position.copy()
                    mode[self.nodes] -= step
                    marginal = value - distance / 2 - factor.log_volume()
                    here = here._replace(position=mode, value=marginal)
            found.append(here)
        return found

    def _blur(self, position: np.ndarray, guide: Conditional) -> float:
        """The squared distance by which rounding alone keeps a position from the mode."""
        grains = self.density.epsilon * (4 * abs(position[self.nodes]) / guide.widths + 100)
        return float(grains @ grains)
