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

_AWAY, _SPACING = 4.0, 0.05  # in the hyperparameters' own units, which are logs or logits
_FEWEST_ROUNDS, _MOST_HESSIANS = 40, 3
_CALM = 0.2  # nats that a descent's next move promises, below which a climb takes over
_HORIZON = 8  # A descent is dropped if so many such moves would not bring it low enough.
_DOUBT = 4.0  # nats by which another peak may have more room, or be higher than a calm descent


def beside(split: Split, first: Peak) -> list[Peak]:
    """It and any others of some mass, heaviest first.

    Each scale in turn is nearly switched off, to see whether the others can take its place.
    """
    peaks, own = [first], split.hyperparameters
    if len(own) < 2:
        return peaks
    last_round = split.density.rounds + max(split.density.rounds // 2, _FEWEST_ROUNDS)
    with contextlib.suppress(NoField):
        # The joint density always pulls a scale towards zero, however that is parameterised.
        uphill = np.sign(split.density(first.center.position[None]).gradient[0, own])
        rows = first.center.position[own] - _AWAY * np.diag(uphill)
        points, guides = _evaluated(split, first, rows, [first.center] * len(rows))
        # The others are about as narrow as they were, while a scale near zero is free.
        variances = np.where(np.eye(len(own)), 1, 1 / np.linalg.inv(first.covariance).diagonal())
        descents = Descents.first(points, variances.__mul__)
        while True:
            point, is_last = descents.point, split.density.rounds > last_round
            promised = -np.vecdot(point.gradient, descents.move)
            level = min(peak.center.value for peak in peaks) - np.log(NEGLIGIBLE) + _DOUBT
            is_left = point.is_finite() & (point.value - _HORIZON * promised < level)
            is_left &= ~_is_known(split, peaks, point.position)
            is_ahead = is_last & (point.value < first.center.value + 1)
            is_due = is_left & (point.value < level) & ((promised < _CALM) | is_ahead)
            for lane in np.flatnonzero(is_due):
                peaks += _climbed(split, peaks, guides[lane])
            if is_last or not len(lanes := np.flatnonzero(is_left & ~is_due)):
                break
            descents, variances = descents.at(lanes), variances[lanes]
            guides = [guides[lane] for lane in lanes]
            points, found = _evaluated(split, first, descents.trials(1)[:, 0], guides)
            descents = descents.tell(points, variances.__mul__)
            has_moved = (descents.point.value == points.value).tolist()
            guides = [pair[moved] for *pair, moved in zip(guides, found, has_moved, strict=True)]
    peaks.sort(key=lambda peak: -peak.log_mass)
    return [peak for peak in peaks if peak.log_mass - peaks[0].log_mass > np.log(NEGLIGIBLE)]


def _evaluated(
    split: Split, first: Peak, rows: np.ndarray, guides: list[Conditional]
) -> tuple[Point, list[Conditional]]:
    """The marginal at rows of hyperparameters, with its gradient by differences."""
    own, count = split.hyperparameters, rows.shape[1] + 1
    offsets = np.vstack([np.zeros(len(own)), _SPACING * np.eye(len(own))])
    pairs = zip(rows, guides, strict=True)
    starts = np.vstack(
        [split.moved(guide, row - guide.position[own] + offsets) for row, guide in pairs]
    )
    found = split.settled(starts, [x for x in guides for _ in offsets], _MOST_HESSIANS, ROUGH)
    values = np.reshape([each.value for each in found], (-1, count))
    bows = np.linalg.inv(first.covariance).diagonal() * _SPACING / 2  # by which a difference errs
    slopes = (values[:, 1:] - values[:, :1]) / _SPACING - bows * (
        abs(rows - first.center.position[own]) < _AWAY / 2
    )
    return Point(rows, values[:, 0], slopes), found[::count]


def _climbed(split: Split, peaks: list[Peak], start: Conditional) -> list[Peak]:
    with contextlib.suppress(NoField):
        peak = marginal.climbed(split, start.position)
        return (
            [] if _is_known(split, peaks, peak.center.position[split.hyperparameters]) else [peak]
        )
    return []


def _is_known(split: Split, peaks: list[Peak], rows: np.ndarray) -> np.ndarray:
    """Whether each is in the bulk of a peak, or too close to it for a deep valley between them."""
    is_known = np.zeros(rows.shape[:-1], bool)
    for peak in peaks:
        moves = rows - peak.center.position[split.hyperparameters]
        is_known |= (abs(moves) < np.maximum(JOINED * peak.sds, _AWAY / 2)).all(axis=-1)
    return is_known
