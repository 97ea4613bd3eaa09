"""Measure a sparse Hessian by differences of gradients, one for each colour of its graph.

Columns that share no row are moved together (Curtis, Powell and Reid, 1974). A hub, which is linked
to many, has a colour of its own, and its row is read from its column.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from prlmc_jax.fit.field import graphs
from prlmc_jax.fit.field.density import Density
from prlmc_jax.model.point import Point


class Pattern(NamedTuple):
    """Where the Hessian is not zero."""

    links: csr_array  # symmetric, and with a full diagonal
    is_hub: np.ndarray
    sums: np.ndarray  # (sums, p): each adds one number to all the entries among its members

    @classmethod
    def dense(cls, size: int) -> "Pattern":
        everything = np.ones((size, size), bool)
        return cls(csr_array(everything), everything[0], everything[:0])

    def among(self, nodes: np.ndarray) -> "Pattern":
        return Pattern(self.links[nodes][:, nodes], self.is_hub[nodes], self.sums[:, nodes])


class Hessian(NamedTuple):
    matrix: csr_array  # without the sums
    sums: np.ndarray
    strengths: np.ndarray  # the number that each sum adds


class Differences:
    """How to measure the Hessian among some `nodes` of a pattern, in their order."""

    def __init__(self, density: Density, pattern: Pattern, nodes: np.ndarray) -> None:
        self.density, self.nodes, self.pattern = density, nodes, pattern.among(nodes)
        links, is_hub, sums = self.pattern
        # One member of each sum is moved alone, to show its strength.
        self._witnesses = sums.argmax(axis=1)
        is_alone = is_hub | np.isin(np.arange(len(nodes)), self._witnesses)
        self._colours = is_alone.cumsum() - 1
        others = np.flatnonzero(~is_alone)
        shared = np.flatnonzero(~is_hub)
        found = graphs.colours(links[shared][:, shared], density.rng)
        self._colours[others] = is_alone.sum() + found[~is_alone[shared]]
        self.num_colours = int(self._colours.max()) + 1

        rows, columns = np.repeat(np.arange(len(nodes)), np.diff(links.indptr)), links.indices
        # Each entry is the mean of two readings, which are the same if only one side is a hub.
        self._readings = []
        for row, column in (rows, columns), (columns, rows):
            is_hidden = is_hub[row] & ~is_hub[column]
            row, column = np.where(is_hidden, column, row), np.where(is_hidden, row, column)
            self._readings.append((self._colours[column] * len(nodes) + row, column))

    def measured(self, points: Point, steps: np.ndarray) -> Iterator[Hessian]:
        """The Hessian at each point, from `steps` in the nodes that have a row for each."""
        own, (links, _, sums) = points.position[:, self.nodes], self.pattern
        steps = np.maximum(steps, self.density.rounding(own))
        steps = self.density.rounded(own + steps) - own

        def probes() -> Iterator[np.ndarray]:
            for position, step in zip(points.position, steps, strict=True):
                for colour in range(self.num_colours):
                    probe = position.copy()
                    probe[self.nodes] += step * (self._colours == colour)
                    yield probe

        found = gradients(self.density, probes())
        for gradient, step in zip(points.gradient, steps, strict=True):
            changes = (np.array([*itertools.islice(found, self.num_colours)]) - gradient)[
                :, self.nodes
            ]
            strengths = np.zeros(len(sums))
            for index, (members, witness) in enumerate(zip(sums, self._witnesses, strict=True)):
                moves = np.bincount(self._colours, step * members, self.num_colours)
                own_colour = self._colours[witness]
                strengths[index] = np.median(changes[own_colour, members]) / moves[own_colour]
                changes -= np.outer(strengths[index] * moves, members)
            entries = sum(changes.ravel()[place] / step[column] for place, column in self._readings)
            matrix = csr_array((entries / 2, links.indices, links.indptr), links.shape)
            yield Hessian(matrix, sums, strengths)


def gradients(density: Density, positions: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The gradient at each position, in full rounds, and with no more than one round in memory."""
    waiting = iter(positions)
    while batch := list(itertools.islice(waiting, density.width)):
        yield from density(np.array(batch)).gradient
