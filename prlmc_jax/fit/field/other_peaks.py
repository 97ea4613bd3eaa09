"""Look along the hyperparameters' marginal for other peaks, as where either of two scales can
explain the data.
"""

import contextlib

import numpy as np

from prlmc_jax.explore.basins import JOINED
from prlmc_jax.explore.lbfgs import Descents
from prlmc_jax.explore.search import NEGLIGIBLE
from prlmc_jax.fit.field import marginal
from prlmc_jax.fit.field.conditional import ROUGH, Conditional, Split
from prlmc_jax.fit.field.density import NoField
from prlmc_jax.fit.field.marginal import Peak
from prlmc_jax.model.point import Point

_AWAY, _SPACING = 4.0, 0.1  # in the hyperparameters' own units, which are logs or logits
_MOST_STEPS, _MOST_HESSIANS = 12, 4
_CALM = 1.0  # nats that a descent's next move promises, below which a climb finishes it
_DOUBT = 4.0  # nats by which another peak may have more room, or be higher than a calm descent


def beside(split: Split, first: Peak) -> list[Peak]:
    """It and any others of some mass, heaviest first. Descents begin on both sides of each axis."""
    peaks, own = [first], split.hyperparameters
    if not len(own):
        return peaks
    offsets = _AWAY * np.vstack([np.eye(len(own)), -np.eye(len(own))])
    with contextlib.suppress(NoField):
        rows = first.center.position[own] + offsets
        points, guides = _evaluated(split, rows, [first.center] * len(rows))
        descents = Descents.first(points, _unchanged)
        for steps_left in reversed(range(_MOST_STEPS)):
            point = descents.point
            promised = -np.vecdot(point.gradient, descents.move)
            level = min(peak.center.value for peak in peaks) - np.log(NEGLIGIBLE) + _DOUBT
            is_left = point.is_finite() & (point.value - 2 * steps_left * promised < level)
            is_due = is_left & (point.value < level) & ((promised < _CALM) | (steps_left == 0))
            for lane in np.flatnonzero(is_due):
                if not _is_known(split, peaks, point.position[lane]):
                    peaks += _climbed(split, peaks, guides[lane])
            is_left &= ~is_due & ~_is_known(split, peaks, point.position)
            if not is_left.any():
                break
            descents, guides = descents.at(is_left), [guides[i] for i in np.flatnonzero(is_left)]
            points, found = _evaluated(split, descents.trials(1)[:, 0], guides)
            descents = descents.tell(points, _unchanged)
            has_moved = descents.point.value == points.value
            guides = [pair[moved] for *pair, moved in zip(guides, found, has_moved.tolist(), strict=True)]
    peaks.sort(key=lambda peak: -peak.log_mass)
    return [peak for peak in peaks if peak.log_mass - peaks[0].log_mass > np.log(NEGLIGIBLE)]


def _evaluated(
    split: Split, rows: np.ndarray, guides: list[Conditional]
) -> tuple[Point, list[Conditional]]:
    """The marginal at rows of hyperparameters, with its gradient by differences."""
    own, count = split.hyperparameters, rows.shape[1] + 1
    offsets = np.vstack([np.zeros(len(own)), _SPACING * np.eye(len(own))])
    pairs = zip(rows, guides, strict=True)
    starts = np.vstack([split.moved(guide, row - guide.position[own] + offsets) for row, guide in pairs])
    found = split.settled(starts, [x for x in guides for _ in offsets], _MOST_HESSIANS, ROUGH)
    values = np.reshape([each.value for each in found], (-1, count))
    return Point(rows, values[:, 0], (values[:, 1:] - values[:, :1]) / _SPACING), found[::count]


def _climbed(split: Split, peaks: list[Peak], start: Conditional) -> list[Peak]:
    with contextlib.suppress(NoField):
        peak = marginal.climbed(split, start.position)
        return [] if _is_known(split, peaks, peak.center.position[split.hyperparameters]) else [peak]
    return []


def _is_known(split: Split, peaks: list[Peak], rows: np.ndarray) -> np.ndarray:
    """Whether each is in the bulk of a peak, or too close to it for differences to tell."""
    is_known = np.zeros(rows.shape[:-1], bool)
    for peak in peaks:
        moves = rows - peak.center.position[split.hyperparameters]
        is_known |= (abs(moves) < np.maximum(JOINED * peak.sds, 5 * _SPACING)).all(axis=-1)
    return is_known


def _unchanged(gradients: np.ndarray) -> np.ndarray:
    return gradients
