"""Find the mass of a posterior whose peak misleads, by fitting a Gaussian to it.

A hierarchy's density rises for ever down a funnel, which holds no mass, and chains take hundreds of
rounds to climb out. The evidence lower bound has no such funnel. With fixed draws it is a smooth
function, which L-BFGS maximises in a few dozen rounds whatever the dimension (Giordano, Ingram and
Broderick, arXiv 2304.05527).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe
from prlmc_jax.model.point import Point, rounding
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.transport import affine as affines
from prlmc_jax.transport.affine import Affine

# Of opposite draws. With the fewest, three fits fill a round of the usual width.
_FEWEST_PAIRS, _MOST_PAIRS = 10, 32
_MOST_STEPS = 60
_RECENT, _STILL = 4, 1.0  # A fit ends once so many steps have gained less than so many nats,
_HORIZON = 3  # or if so many times that gain would leave it behind a rival.
_FIRST_LOG_WIDTH = -1.0  # Draws that are too wide can be absurd, while narrow ones soon widen.
_ORIGIN_WIDTH = 0.3  # in the user's units
_FAIR = 5.0  # nats by which the potential at a usual draw may differ from Laplace's approximation


class Gaussian(NamedTuple):
    affine: Affine
    log_mass: float  # the bound, less the constant that Laplace's masses leave out too


def is_fair(probe: Probe, optimum: Optimum) -> bool:
    """Whether the Gaussian at this peak describes the density where its own draws fall."""
    x = probe.rng.standard_normal((_MOST_PAIRS, len(optimum.gradient)))
    found = probe(optimum.affine.position(x.astype(optimum.gradient.dtype)))
    gaps = abs(found.value - optimum.value - np.vecdot(x, x) / 2)
    return bool(np.median(gaps) < _FAIR + rounding(optimum.value))


def at_mass(probe: Probe, optimum: Optimum) -> Optimum:
    """The best of three fits, since the Hessian's correlations may mislead, or the place itself."""
    own = optimum.affine
    plain = own._replace(scale=own.precisions**-0.5, stretch=np.ones_like(own.stretch))
    origin = plain._replace(center=0 * own.center, scale=np.full_like(own.scale, _ORIGIN_WIDTH))
    best = max(fitted(probe, [own, plain, origin], are_rivals=True), key=lambda fit: fit.log_mass)
    if best.log_mass == -np.inf:
        return optimum
    return optimum._replace(affine=best.affine, mass=best.log_mass, is_peak=False)


def fitted(
    probe: Probe,
    guesses: Sequence[Affine],
    are_rivals: bool = False,
    is_wanted: Callable[[Array], bool] = lambda _: True,
) -> list[Gaussian]:
    """For each guess, the best Gaussian that differs from it by a shift and by widths.

    A fit is cut short if its center is no longer wanted. One that meets a wall at once has no mass.
    """
    like, lanes = guesses[0].center, np.arange(len(guesses))
    count = np.clip(probe.width // (2 * len(guesses)), _FEWEST_PAIRS, _MOST_PAIRS)
    noise = probe.rng.standard_normal((count, len(like))).astype(like.dtype)
    noise = np.vstack([noise, -noise]) / np.sqrt((noise * noise).mean(axis=0))

    def losses(rows: Array) -> Point:
        return _losses(probe, [guesses[lane] for lane in lanes.tolist()], noise, rows)

    def metric(gradients: Array) -> Array:
        """That of the natural gradient."""
        logs = best[lanes, len(like) :]
        return gradients * np.hstack([np.exp(2 * logs), np.full_like(logs, 0.5)])

    best = np.tile(np.append(0 * like, np.full_like(like, _FIRST_LOG_WIDTH)), (len(lanes), 1))
    descents = Descents.first(losses(best.copy()), metric)
    values = np.where(descents.point.is_finite(), descents.point.value, np.inf)[None]
    for _ in range(_MOST_STEPS):
        gains = values[-_RECENT - 1] - values[-1] if len(values) > _RECENT else np.inf
        is_left = (values[-1] < np.inf) & (gains > _STILL + rounding(values[-1]))
        if are_rivals:
            is_left &= values[-1] - _HORIZON * gains < values[-1].min()
        is_left = is_left[lanes] & [
            is_wanted(guesses[lane].position(best[lane, : len(like)])) for lane in lanes.tolist()
        ]
        if not len(lanes := lanes[is_left]):
            break
        descents = descents.at(is_left)
        # A width changes by a factor of e at most. Where it is too small the bound is linear in its
        # log, which leads L-BFGS far astray, and where it is too large a density may be very slow.
        largest = abs(descents.move[:, len(like) :]).max(axis=1, keepdims=True)
        moves = descents.move / largest.clip(min=1)
        descents = descents.tell(losses(descents.point.position + moves), metric)
        values = np.vstack([values, values[-1]])
        best[lanes], values[-1, lanes], _ = descents.point
    masses = (len(like) / 2 - values[-1]).tolist()
    return [*map(Gaussian, map(_affine, guesses, best), masses)]


def _losses(probe: Probe, guesses: Sequence[Affine], noise: Array, rows: Array) -> Point:
    """Minus the bound, for a row of shifts and log widths in the coordinates of each guess."""
    shifts, logs = np.split(rows[:, None], 2, axis=2)
    moves = np.exp(logs) * noise
    found = probe(np.vstack([*map(Affine.position, guesses, shifts + moves)]))
    slopes = np.array([*map(Affine.gradient, guesses, found.gradient.reshape(moves.shape))])
    entropies = logs.sum(axis=(1, 2)) + [each.log_scale() for each in guesses]
    values = found.value.reshape(len(rows), -1).mean(axis=1) - entropies
    return Point(rows, values, np.hstack([slopes.mean(axis=1), (slopes * moves).mean(axis=1) - 1]))


def _affine(guess: Affine, row: Array) -> Affine:
    shift, logs = np.split(row, 2)
    moved = guess._replace(center=guess.position(shift))
    if guess.is_dense:
        return affines.dense_times(moved, np.diag(np.exp(logs)))
    return moved._replace(scale=guess.scale * np.exp(logs))
