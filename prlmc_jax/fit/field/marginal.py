"""Climb Laplace's approximation of the hyperparameters' marginal density, by Newton's method.

The joint density would mislead: its mode lies down a funnel, or where a scale is enormous.
"""

import dataclasses
import functools
import itertools

import numpy as np

from prlmc_jax.fit.field.conditional import Conditional, Split
from prlmc_jax.fit.field.density import NoField

# Hyperparameters are logs or logits, so lengths in their own units have a meaning.
_FIRST_SPACING, _WIDEST_SPACING, _LONGEST_MOVE, _WIDEST_SD = 0.1, 0.5, 3.0, 2.0
# Squared distances from the peak, in standard deviations. The first is for each hyperparameter.
_CLOSE, _FAR = 0.5, 25.0
_SEPARATE = 0.2  # of what two hyperparameters would do together if their effects multiplied
_MOST_MOVES = 30
_HESSIANS_AFAR, _HESSIANS_NEARBY = 12, 3  # for each descent to the field's mode


@dataclasses.dataclass(frozen=True, eq=False)
class Peak:
    center: Conditional
    covariance: np.ndarray  # of the hyperparameters
    spacing: np.ndarray
    above: list[Conditional]  # one `spacing` along each hyperparameter
    corners: dict[tuple[int, int], Conditional]  # and along each pair

    @functools.cached_property
    def is_additive(self) -> bool:
        """Whether the field is all core, and a hyperparameter has a term of its precision alone."""
        law = self.center.law
        if law.levels or not self.corners:
            return False
        changes = [law.whitened(each.law.core - law.core) for each in self.above]
        is_alone = np.ones(len(changes), bool)
        for (a, b), corner in self.corners.items():
            surplus = law.whitened(corner.law.core - law.core) - changes[a] - changes[b]
            product = changes[a] @ changes[b]
            is_alone[[a, b]] &= np.linalg.norm(surplus) < _SEPARATE * np.linalg.norm(product) + 1e-4
        return bool(is_alone.any())

    @property
    def log_mass(self) -> float:
        return float(np.linalg.slogdet(self.covariance)[1] / 2 - self.center.value)

    @property
    def sds(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())


def climbed(split: Split, start: np.ndarray) -> Peak:
    guide = split.at(start)
    if guide.factor is None:
        raise NoField("the Hessian is not finite at the start")
    (center,) = split.settled(start[None], [guide], _HESSIANS_AFAR)
    if center.value == np.inf:
        raise NoField("the field has no mode")
    spacing = np.full(len(split.hyperparameters), _FIRST_SPACING)
    if not len(spacing):
        return Peak(center, np.zeros((0, 0)), spacing, [], {})

    for _ in range(_MOST_MOVES):
        slope, curvature, above, corners = _derivatives(split, center, spacing)
        if not np.isfinite(curvature).all():
            if spacing.max() < _FIRST_SPACING / 10:
                break
            spacing = spacing / 4
            continue
        values, axes = np.linalg.eigh(curvature)
        covariance = axes / np.maximum(abs(values), _WIDEST_SD**-2) @ axes.T
        peak, move = Peak(center, covariance, spacing, above, corners), -covariance @ slope
        distance = -move @ slope
        signal = max(1, 30 * split.density.rounding(center.value))
        spacing = np.minimum(np.sqrt(signal / abs(curvature.diagonal())), _WIDEST_SPACING)
        is_close = distance < _CLOSE * len(move)
        if is_close and values[0] > -(_WIDEST_SD**-2):
            return peak
        if is_close:  # It is a saddle.
            move = np.copysign((-values[0]) ** -0.5, -slope @ axes[:, 0]) * axes[:, 0]
        center = _along(split, center, move, distance)
        if center is peak.center and distance < _FAR:
            return peak
        if center is peak.center:
            break
    raise NoField("the hyperparameters' marginal has no peak")


def _derivatives(
    split: Split, center: Conditional, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[Conditional], dict[tuple[int, int], Conditional]]:
    """The marginal potential's gradient and Hessian by differences, and the points of a `Peak`."""
    count, axes = len(spacing), np.diag(spacing)
    pairs = list(itertools.combinations(range(count), 2))
    offsets = np.vstack([axes, -axes, *(axes[a] + axes[b] for a, b in pairs)])
    found = split.settled(split.moved(center, offsets), [center] * len(offsets), _HESSIANS_NEARBY)
    rises = np.array([each.value for each in found]) - center.value
    above, below, corners = np.split(rises, [count, 2 * count])
    second = np.diag(above + below)
    for (a, b), corner in zip(pairs, corners, strict=True):
        second[a, b] = second[b, a] = corner - above[a] - above[b]
    slope, curvature = (above - below) / (2 * spacing), second / np.outer(spacing, spacing)
    return slope, curvature, found[:count], dict(zip(pairs, found[2 * count :], strict=True))


def _along(split: Split, center: Conditional, move: np.ndarray, distance: float) -> Conditional:
    """The best of a few points along Newton's move, or the center if none is better."""
    longest = _LONGEST_MOVE / abs(move).max()
    lengths = np.unique(np.minimum([1, 2, 4] if distance > _FAR else [1], longest))
    for tried in lengths, lengths[0] * np.array([0.1, 0.4]):
        starts = split.moved(center, tried[:, None] * move)
        found = split.settled(starts, [center] * len(tried), _HESSIANS_AFAR // 2)
        best = min(found, key=lambda each: each.value)
        if best.value < center.value:
            return best
    return center
