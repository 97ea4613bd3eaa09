"""Try whether two parameters can trade places, as a drug's absorption and elimination rates can.

The others may have to be rescaled to make up for it. The new basin is then much lower and much
wider, and need not have a peak that a free descent could end on. So the two are held.
"""

import itertools

import numpy as np

from prlmc_jax.explore import basins, sweep
from prlmc_jax.explore.laplace import Optimum
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.probe import Probe

_NUM_COORDINATES = 6  # whose 15 pairs have four trials each in a round of the usual width
_PUSHED = 3.0  # nats for a standard deviation
_STILL = 1.0  # nats in the recent steps, below which a descent is near enough its end
_MOST_STEPS, _MOST_FOUND = 30, 3
_HORIZON, _RECENT = 10, 2  # A descent is dropped if so many steps at its rate would be too few.
_MARGIN, _FOR_EACH = 12, 2  # nats that volume may make up for, and more for each coordinate


def exchanged(probe: Probe, best: Optimum) -> list[Optimum]:
    """The lowest such places, if any are far lower than the best optimum's Gaussian has them."""
    center, scale = best.affine.center, best.affine.scale
    chosen = sweep.ranks(best).argsort(stable=True)[:_NUM_COORDINATES]
    pairs = np.array(list(itertools.combinations(chosen, 2)), int).reshape(-1, 2)
    distances = abs(np.diff(center[pairs]) / scale[pairs]).max(axis=1)
    pairs, distances = (each[distances > 2 * basins.JOINED] for each in (pairs, distances))
    if not len(pairs):
        return []
    ceilings = best.value + np.minimum(distances**2 / 4, _MARGIN + _FOR_EACH * len(center))
    rows = np.tile(center, (len(pairs), 1))
    np.put_along_axis(rows, pairs, center[pairs[:, ::-1]], axis=1)
    found = probe(np.vstack([center, rows]))
    # A scale that is pushed hard even at the best optimum would only run down its funnel.
    is_free = (rows == center) & (abs(found.gradient[0]) * scale < _PUSHED)

    def metric(gradients: np.ndarray) -> np.ndarray:
        return best.affine.metric(gradients * is_free) * is_free

    points = found.at(np.s_[1:])
    is_left = points.is_finite() & ~basins.are_explained([best], points)
    points = points._replace(gradient=points.gradient * is_free)
    descents = Descents.starting(points, np.nan_to_num(-metric(points.gradient)))
    values = points.value[None]
    for _ in range(_MOST_STEPS):
        descents, values = descents.at(is_left), values[:, is_left]
        ceilings, is_free = ceilings[is_left], is_free[is_left]
        is_falling = values[-_RECENT - 1 :][0] - values[-1] > _STILL
        if not len(ceilings) or (len(values) > _RECENT and not is_falling.any()):
            break
        trials = probe(np.concatenate(descents.trials(max(probe.width // len(ceilings), 1))))
        free = np.repeat(is_free, len(trials.value) // len(is_free), axis=0)
        descents = descents.tell(trials._replace(gradient=trials.gradient * free), metric)
        values = np.vstack([values, descents.point.value])
        rates = (values[-_RECENT - 1 :][0] - values[-1]) / _RECENT
        is_left = (values[-1] - _HORIZON * rates < ceilings) | (len(values) <= _RECENT)
        is_left &= values[-1] > best.value - _MARGIN  # It has found a funnel after all.
    low = [i for i in descents.point.value.argsort() if descents.point.value[i] < ceilings[i]]
    return [
        Optimum(best.affine._replace(center=position), value, gradient, -float(value), False)
        for position, value, gradient in map(descents.point.at, low[:_MOST_FOUND])
    ]
