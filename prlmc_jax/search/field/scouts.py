"""Look for a second mode, which the map of a field would leave out."""

import numpy as np

from prlmc_jax.search.field.conditional import ROUGH, Split
from prlmc_jax.search.field.marginal import Peak

_NUM_SCATTERED, _SCATTER = 6, 2.0  # starts at random, in Stan's and NumPyro's range
_MOST_STARTS = 16  # of the user's own
_MOST_HESSIANS = 3
_APART = 5.0  # standard deviations
_NEGLIGIBLE = 7.0  # nats: a thousandth of the mass


def find_another_mode(split: Split, peak: Peak, starts: np.ndarray) -> bool:
    """Whether the field has another mode of some weight, here or with a hyperparameter negated.

    Scouts descend from the user's `starts`, from random ones and from the mode's mirror images.
    """
    center, own = peak.center, split.hyperparameters
    scattered = split.density.rng.uniform(-_SCATTER, _SCATTER, (_NUM_SCATTERED, starts.shape[1]))
    others = np.vstack([starts[1 : _MOST_STARTS + 1], scattered, -center.position])
    others[:, own] = center.position[own]
    mirrors = np.tile(others[-1], (len(own), 1))
    mirrors[np.arange(len(own)), own] *= -1
    # Only a symmetry is worth following there, and one shows in the density at once.
    values = split.density(np.vstack([center.position, mirrors])).value
    positions = np.vstack([others, mirrors[abs(values[1:] - values[0]) < _NEGLIGIBLE]])

    for found in split.settled(positions, [center] * len(positions), _MOST_HESSIANS, ROUGH):
        move = found.position - center.position
        distance = move[own] @ np.linalg.solve(peak.covariance, move[own])
        if not move[own].any():
            distance = move[split.nodes] @ (center.hessian.matrix @ move[split.nodes])
        if found.value < center.value + _NEGLIGIBLE and distance > _APART**2:
            return True
    return False
