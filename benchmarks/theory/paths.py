"""The error of a sampler on any target, by simulation along Brownian paths fixed in advance.

The paths are stored as the motion that the noise alone would cause, on a fine grid of cells. A
chain is that motion plus a deviation which the gradients drive, so every scheme shares the paths.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.signal import lfilter

from benchmarks.theory.schemes import Array, Scheme, Weights


class Paths:
    """Brownian paths for one kind of dynamics, that of `scheme`.

    Positions have the axes (chain, coordinate), and `gradient` takes (chain, coordinate, midpoint).
    """

    def __init__(
        self,
        rng: np.random.Generator,
        scheme: Scheme,
        gradient: Callable[[Array], Array],
        shape: tuple[int, int],
        cell: float,
        num_cells: int,
    ) -> None:
        self.rng, self.gradient, self.cell, self.num_cells = rng, gradient, cell, num_cells
        self.velocity = np.sqrt(scheme.friction) * rng.standard_normal(shape)
        # Each cell's noise acts as one impulse at its centre.
        impulses = np.sqrt(2 * cell) * rng.standard_normal((num_cells + 1, *shape))
        impulses[0] = 0
        self.motion = sum(
            lfilter([c[0] * np.exp(-rate * cell / 2)], [1, -np.exp(-rate * cell)], impulses, axis=0)
            for rate, c in scheme.modes()
        )

    def run(self, scheme: Scheme, position: Array) -> Iterator[tuple[int, Array]]:
        """Yield the cell and the position after each step. A slot is an even number of cells."""
        cells, size = round(scheme.slot / self.cell), scheme.num_midpoints
        deviation = np.stack([position, self.velocity][: 1 + scheme.kinetic], axis=-1)
        flow, chains = scheme.flow(scheme.step_size), np.arange(len(position))[:, None]
        for start in range(0, self.num_cells - cells * size + 1, cells * size):
            odd = 2 * self.rng.integers(cells // 2, size=(len(chains), size)) + 1
            offsets = odd * scheme.randomized
            weights = Weights(scheme, offsets[:, None] / cells)
            noise = self.motion[start + cells * np.arange(size) + offsets, chains]
            unforced = noise.mT + deviation @ scheme.flow(weights.times[:, 0])[..., 0, :].mT
            gradients = np.repeat(self.gradient(position[..., None]), size, axis=-1)
            for _ in range(scheme.num_rounds - 1):
                gradients = self.gradient(unforced - weights.sweep(gradients))
            deviation = deviation @ flow.T - gradients @ weights.final[:, 0]
            position = self.motion[start + cells * size] + deviation[..., 0]
            yield start + cells * size, position

    def reference(self, scheme: Scheme, position: Array, cells: int = 2) -> dict[int, Array]:
        """Stand in for the diffusion, by cell. With 2 cells a step this is the midpoint rule."""
        name = "rklmc" if scheme.kinetic else "rlmc"
        return dict(self.run(Scheme(name, cells * self.cell, 1, 2, scheme.friction), position))

    def distances(self, scheme: Scheme, position: Array, reference: dict[int, Array]) -> Array:
        """The root mean square distance per coordinate after each step; infinite if unstable."""
        found = []
        for cell, current in self.run(scheme, position):
            found.append(np.sqrt(np.mean((current - reference[cell]) ** 2)))
            if not found[-1] < 1e3 * found[0]:
                return np.array([np.inf])
        return np.array(found)
