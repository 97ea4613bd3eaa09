"""When a flow is fitted, and to which points."""

from collections.abc import Iterator

import numpy as np

from prlmc_jax.fit import affine as affine_fit
from prlmc_jax.fit.contest import Contest, Entry, Fit, Pace
from prlmc_jax.fit.flow import training
from prlmc_jax.model.point import Point
from prlmc_jax.transport import affine
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.field import Field
from prlmc_jax.transport.flow import Flow

_LARGEST = 512  # coordinates, beyond which the history cannot hold enough points
_FIRST_AGE = 100  # by when a bend has shown what it can do
# A flow brings a long warm-up, and each fit takes as long as a thousand cheap rounds. To repay
# that, the first needs a long correlation time, in rounds, and must divide the misfit by much.
_SLOW, _FIRST_GAIN = 90, 2.0
_IMPERFECT = 40  # a correlation time at which one is fitted again, once warm-up is over
_POINTS, _MORE_POINTS, _ENOUGH_POINTS = 1500, 50, 5000  # at first, for each coordinate, and in all


class FlowFit(Fit):
    """A `Fit` of a flow, which takes the place of a bend, and leaves any field in its own."""

    name = "flow"

    def is_worth_trying(self, present: Composed, pace: Pace) -> bool:
        if present.has(Flow):
            return not pace.is_warm or pace.correlation_time > _IMPERFECT
        is_slow = pace.correlation_time > _SLOW
        return is_slow and 1 < len(present.affine.center) <= _LARGEST and pace.age >= _FIRST_AGE

    def fewest_points(self, size: int) -> int:
        """With fewer, it would learn them by heart."""
        return min(_POINTS + _MORE_POINTS * size, _ENOUGH_POINTS)

    def entries(self, contest: Contest) -> Iterator[Entry]:
        present, points, like = contest.present, contest.all_training(), contest.present.affine
        flow, fixed = _beginning(present, points, contest.rng)
        flow = training.trained(flow, fixed.pull_back(points), contest.rng)
        yield Entry(fixed.after(flow), like, least_gain=1 if present.has(Flow) else _FIRST_GAIN)

    def cost(self, contest: Contest, rounds: int) -> float:
        """Short fits, made often, keep up better with chains that are still spreading."""
        return contest.pace.age / 3


def _beginning(present: Composed, points: Point, rng: np.random.Generator) -> tuple[Flow, Composed]:
    """The flow to go on from, and the layers after it. A first one acts on whitened points."""
    layers, like = present.nonlinear.layers, present.affine.center
    if layers and isinstance(layers[0], Flow):
        return layers[0], Composed(layers[1:])
    field = Composed(tuple(each for each in layers if isinstance(each, Field)))
    u, values, gradients = field.pull_back(points)
    whitening = affine_fit.fitted(affine.unit(like), u, gradients, np.ones_like(values))
    return training.untrained(len(like), rng), field.after(whitening)
