"""Sum out a model's discrete latent variables with `pymc_extras.marginalize`, and draw them later.

Before it is summed out, each value of each variable gets a weight of 1. The derivative of the log
density by that weight is the value's probability, given the parameters and the data. Weights of 0
on all values but one then hold a variable at its draw, so that the next is drawn given it.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import constant_fold
from pytensor.graph.traversal import ancestors

from prlmc_jax.pymc import graph
from prlmc_jax.runtime.extras import needs

_COUPLED = (
    "its elements do not each have observations of their own, as far as PyMC can tell, so the sum "
    "would run over all their combinations. Give it no axis of length 1, and use it elementwise, "
    "as in mean[z] or z[:, None], and not as in z[rows] or z.sum()"
)


class Sum:
    """A model's log density with its discrete variables summed out. `point` has all its variables.

    It raises, and names the variable, if the sum cannot be done.
    """

    def __init__(self, model: Any, point: Mapping[str, np.ndarray]) -> None:
        summed = editable(model)
        self._supports = {name: support(summed, name) for name in names(model)}
        self._ones = {
            name: np.ones(point[name].shape + values.shape, pytensor.config.floatX)
            for name, values in self._supports.items()
        }
        for name, values in self._supports.items():
            _add_weights(summed, name, values, point[name].shape)
        summed = marginalized(summed, list(self._supports))
        parameters = {name: x for name, x in point.items() if name not in self._supports}
        with warnings.catch_warnings():  # It says that only the total is right, and we use no more.
            warnings.filterwarnings("ignore", "There are multiple dependent variables")
            self._weighted = graph.logdensity(summed, parameters | _as_inputs(self._ones))
        self._check(model, point)

    def logdensity(self, parameters: Mapping[str, Any]) -> jax.Array:
        return self._given(parameters, {})

    def draw(self, key: jax.Array, parameters: Mapping[str, Any]) -> graph.Arrays:
        """A joint draw. A variable's elements are independent, given those drawn before it."""
        drawn: graph.Arrays = {}
        for index, (name, values) in enumerate(reversed(self._supports.items())):
            given = functools.partial(self._given, {**parameters, **drawn})
            chances = jax.grad(given)({name: self._ones[name]})[name]
            chosen = jax.random.categorical(jax.random.fold_in(key, index), jnp.log(chances))
            drawn[name] = jnp.asarray(values)[chosen]
        return drawn

    def _given(self, point: Mapping[str, Any], weights: Mapping[str, Any]) -> jax.Array:
        """The log density with any discrete variables that `point` has held at their values."""
        held = {
            name: jax.nn.one_hot(point[name] - values[0], len(values), dtype=self._ones[name].dtype)
            for name, values in self._supports.items()
            if name in point
        }
        return self._weighted({**point, **_as_inputs({**self._ones, **held, **weights})})

    def _check(self, model: Any, point: Mapping[str, np.ndarray]) -> None:
        """Raise unless a few terms of the sum are the model's own density.

        `marginalize` does not notice every way in which elements can be coupled.
        """
        joint = graph.values(model, {"logp": graph.total(model)}, point)
        both = jax.jit(lambda term: (self._given(term, {}), joint(term)["logp"]))
        rng, slack = np.random.default_rng(0), np.finfo(pytensor.config.floatX).eps ** 0.5
        for share in (
            0,
            0.25,
            0.5,
            0.75,
            1,
        ):  # The data may rule out most terms, but seldom both ends.
            term = {
                name: values[rng.binomial(len(values) - 1, share, point[name].shape)]
                for name, values in self._supports.items()
            }
            found, expected = np.asarray(both({**point, **term}))
            if np.isfinite(expected) and abs(found - expected) > slack * (1 + abs(expected)):
                raise _refusal([name for name in term if point[name].ndim] or [*term], _COUPLED)


def names(model: Any) -> list[str]:
    """The discrete latent variables, in an order in which they can be summed out.

    That is children before parents, and otherwise arrays before the scalars that couple them.
    """
    waiting = [model.values_to_rvs[value] for value in model.discrete_value_vars]
    order = []
    while waiting:
        parents = set(ancestors(x for each in waiting for x in each.owner.inputs))
        order.append(max((x for x in waiting if x not in parents), key=lambda x: x.ndim))
        waiting = [each for each in waiting if each is not order[-1]]
    return [each.name for each in order]


@contextlib.contextmanager
def without_initial_values(model: Any) -> Iterator[None]:
    """PyMC refuses to copy a model that has them."""
    given = dict(model.rvs_to_initial_values)
    model.rvs_to_initial_values.update(dict.fromkeys(given))
    try:
        yield
    finally:
        model.rvs_to_initial_values.update(given)


def editable(model: Any) -> Any:
    """A copy with constant data and no deterministics, since `marginalize` needs both."""
    with without_initial_values(model):
        copy = freeze_dims_and_data(model)
    while copy.deterministics:
        del copy.named_vars[copy.deterministics.pop().name]
    return copy


def support(model: Any, name: str) -> np.ndarray:
    """The values that each element can take. The model's data must be constant."""
    node = model[name].owner
    if isinstance(node.op, pm.Bernoulli):
        ends = [pt.constant(0), pt.constant(1)]
    elif isinstance(node.op, pm.Categorical):
        ends = [pt.constant(0), node.op.dist_params(node)[0].shape[-1] - 1]
    elif isinstance(node.op, pm.DiscreteUniform):
        lower, upper = node.op.dist_params(node)
        ends = [lower.min(), upper.max()]
    elif name.endswith("_unobserved"):
        raise _refusal([name], "it stands for missing counts. Drop those rows")
    else:
        raise _refusal([name], "only a Bernoulli, a Categorical or a DiscreteUniform can be")
    try:
        lowest, highest = constant_fold(ends)
    except ValueError as error:
        raise _refusal([name], "its range depends on other variables. Make it fixed") from error
    return np.arange(lowest, highest + 1).astype(jax.dtypes.canonicalize_dtype(model[name].dtype))


def marginalized(model: Any, order: list[str]) -> Any:
    """One variable after another, so that a refusal can name its variable."""
    with needs("pymc_extras", "A model with discrete latent variables"):
        from pymc_extras import marginalize

    for name in order:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "The transform .* may no longer work")
                model = marginalize(model, [name])
        except UserWarning as error:
            raise _refusal([name], "a latent variable with bounds depends on it") from error
        except (NotImplementedError, ValueError) as error:
            reason = "a Potential depends on it" if "Potential" in str(error) else _COUPLED
            raise _refusal([name], reason) from error
    return model


def _add_weights(model: Any, name: str, values: np.ndarray, shape: tuple[int, ...]) -> None:
    """Multiply the density by the weight of each element's value, as the chance of a success."""
    with model:
        weights = pm.Flat(_input(name), shape=shape + values.shape)
        firsts = len(values) * np.arange(math.prod(shape)).reshape(shape)
        chosen = weights.ravel()[firsts + (model[name] - values[0])]
        # Equal constants would be merged, and PyMC needs an observation for each variable.
        successes = pm.Data(f"successes of {name}", np.ones(shape, int))
        pm.Bernoulli(f"trials of {name}", chosen, observed=successes, shape=shape)


def _input(name: str) -> str:
    return f"weights of {name}"


def _as_inputs(weights: Mapping[str, Any]) -> dict[str, Any]:
    return {_input(name): value for name, value in weights.items()}


def _refusal(culprits: list[str], reason: str) -> ValueError:
    return ValueError(
        f"The latent variable {' or '.join(map(repr, culprits))} is discrete, so it has no "
        f"gradient, and it cannot be summed out: {reason}. Otherwise sum it out in the model, as "
        "pm.Mixture does, or use pm.sample."
    )
