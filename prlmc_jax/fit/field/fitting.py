"""When the map of a latent field is sought."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from prlmc_jax.fit.contest import Contest, Entry, Fit, Mode, Pace
from prlmc_jax.fit.field import finding
from prlmc_jax.fit.field.density import Density, NoField
from prlmc_jax.fit.field.elimination import LARGE, LARGEST_CORE
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.runtime.arrays import Array, evenly_taken, typed
from prlmc_jax.transport import affine
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.field import Field

_SMALL = 128  # coordinates, up to which a flow does better than a late field, and takes no rounds
_FIRST_AGE = 120  # by when a bend has shown what it can do
# A search pays if chains take so many rounds for an independent draw, and one more for every few
# coordinates: the usual run has 16 such draws a chain, and the search some 100 dense Hessians.
_LONG, _FEW = 30, 8
_NUM_TYPICAL = 7  # points from which the search begins


def if_sparse(evaluate: Evaluator, starts: Array, looks_around: bool = True) -> list[Mode]:
    """A map at each peak of its hyperparameters; none if its Hessian is dense."""
    if finding.is_promising(Density(evaluate, starts.dtype), starts[0].astype(np.float64)):
        return _found(
            functools.partial(finding.sparse, looks_around=looks_around), evaluate, starts
        )
    return []


class FieldFit(Fit):
    """A `Fit` that takes the Hessian to be dense, for a large model that has proved slow."""

    name = "field"

    def is_worth_trying(self, present: Composed, pace: Pace) -> bool:
        size = len(present.affine.center)
        is_possible = _SMALL < size <= LARGEST_CORE and not present.has(Field)
        return (
            is_possible and pace.age >= _FIRST_AGE and pace.correlation_time > _LONG + size / _FEW
        )

    def entries(self, contest: Contest) -> Iterator[Entry]:
        typical = evenly_taken(contest.training(Composed()).position, _NUM_TYPICAL)
        if found := _found(finding.dense, contest.evaluate, typical):
            (transport, log_mass), *others = found
            others = [Mode(each.transport, each.log_mass - log_mass) for each in others]
            yield Entry(transport.nonlinear, transport.affine, tuple(others))

    def cost(self, contest: Contest, rounds: int) -> float:
        return max(rounds, contest.pace.age)


def _found(
    find: Callable[[Density, Array], list[tuple[Field, float]]], evaluate: Evaluator, starts: Array
) -> list[Mode]:
    """A field rests on differences between Hessians, so it is sought in 64 bits if that can be."""
    dtype = np.dtype(np.float64) if evaluate.target.can_widen else starts.dtype
    try:
        found = find(Density(evaluate, dtype), starts.astype(np.float64))
    except (NoField, np.linalg.LinAlgError):
        return []
    unit = affine.unit(0 * starts[0], is_dense=starts.shape[1] <= LARGE)
    return [Mode(Composed((unit, typed(field, starts.dtype))), mass) for field, mass in found]
