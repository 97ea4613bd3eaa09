"""Laplace's approximation of the field, for many values of its hyperparameters at once."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.search.field import elimination
from prlmc_jax.search.field.density import Density, Values
from prlmc_jax.search.field.elimination import Factor
from prlmc_jax.search.field.hessian import Differences, Hessian, Pattern

# Squared distances from the mode, in standard deviations. The Hessian's determinant changes in
# proportion to the distance, so differences of it need the first. The second does for a table.
PRECISE, ROUGH = 1e-3, 3e-2
_MARGIN = 100  # A descent aims this much closer, since it judges by another Hessian.
_FEWEST_STEPS = 4  # between two Hessians
_MULTIPLES = np.array([1, 0.3, 3, 0.05, 10, 0.005])  # of a step, as many as a round has room for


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
        lanes, hessian_rounds = np.arange(len(starts)), self.density.rounds_for
        for _ in range(most_hessians):
            steps = _FEWEST_STEPS + hessian_rounds(len(lanes) * self._differences.num_colours)
            points = self._descended(points, [found[lane] for lane in lanes], steps, near / _MARGIN)
            widths = np.array([found[lane].widths for lane in lanes])
            for lane, new in zip(lanes, self._measured(points, widths, near), strict=True):
                found[lane] = new
            goes_on = [found[i].value == np.inf and found[i].factor is not None for i in lanes]
            lanes, points = lanes[goes_on], Values(*(part[goes_on] for part in points))
            if not len(lanes):
                break
        return found

    def _measured(
        self, points: Values, widths: np.ndarray, near: float = PRECISE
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

    def _descended(
        self, points: Values, guides: list[Conditional], most_steps: int, goal: float
    ) -> Values:
        """Newton's steps by fixed Hessians, with the lengths of Barzilai and Borwein (1988)."""
        position, value, gradient = (part.copy() for part in points)
        slope, laws = gradient[:, self.nodes], [guide.law for guide in guides]
        uphill = np.array([law.solve(row) for law, row in zip(laws, slope, strict=True)])
        goals = goal + np.array([*map(self._blur, position, guides)]) / 4
        lengths = np.ones(len(position))
        for _ in range(most_steps):
            distances = np.vecdot(slope, uphill)
            lanes = np.flatnonzero(distances > goals)
            if not len(lanes):
                break
            multiples = _MULTIPLES[: max(self.density.width // len(lanes), 1)]
            tried = np.outer(lengths[lanes], multiples)
            trials = np.repeat(position[lanes], len(multiples), axis=0)
            trials[:, self.nodes] -= (tried[..., None] * uphill[lanes, None]).reshape(
                tried.size, -1
            )
            found = self.density(trials)
            is_finite = np.isfinite(found.value + found.gradient.sum(axis=1)).reshape(tried.shape)
            gains = np.where(
                is_finite, value[lanes, None] - found.value.reshape(tried.shape), -np.inf
            )
            gains[:, 0] += abs(gains[:, 0]) / 2 + self.density.rounding(
                value[lanes]
            )  # The favourite.
            for row, (lane, best) in enumerate(
                zip(lanes, np.nan_to_num(gains, nan=-np.inf).argmax(axis=1), strict=True)
            ):
                if not gains[row, best] >= 0:
                    lengths[lane] = tried[row].min() / 4
                    continue
                trial = [part[row * len(multiples) + best] for part in found]
                new = trial[2][self.nodes]
                turned, change = laws[lane].solve(new), new - slope[lane]
                ratio = -(change @ uphill[lane]) / (change @ (turned - uphill[lane]))
                lengths[lane] = tried[row, best] * (min(ratio, 4) if ratio > 0 else 2)
                position[lane], value[lane], gradient[lane] = trial
                slope[lane], uphill[lane] = new, turned
        return Values(position, value, gradient)
