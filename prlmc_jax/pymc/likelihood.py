"""The pointwise log likelihood of a PyMC model, with its discrete latent variables summed out.

An observation fixes a discrete variable too firmly for LOO to leave it out given that variable.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pymc as pm
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.traversal import ancestors

from prlmc_jax.model.left_out import left_out
from prlmc_jax.pymc import discrete, graph
from prlmc_jax.pymc.model import settings

_BATCH = 16  # draws at once: no more than a round holds by default


def add(data: Any, model: Any, names: Sequence[str] | None) -> None:
    """Give `data` the group, for the observed variables with these names or for all."""
    if model.discrete_value_vars:
        model = _with_arrays_summed(model)
    with discrete.without_initial_values(model):
        pm.stats.compute_log_likelihood(data, var_names=names, model=model, progressbar=False)
    if scalars := [name for name in discrete.names(model) if not model[name].ndim]:
        with settings():
            _sum_scalars(data, remove_value_transforms(model), scalars)


def _with_arrays_summed(model: Any) -> Any:
    """A copy without the discrete arrays that serve just one observed variable each."""
    served = {name: _served(model, model[name]) for name in discrete.names(model)}
    local = {
        name: each
        for name, readers in served.items()
        for each in readers
        if model[name].ndim and len(readers) == 1 and each in model.observed_RVs
    }
    summed = discrete.marginalized(discrete.editable(model), list(local))
    for name, observed in local.items():
        if model[name].ndim < model.logp(observed, sum=False)[0].ndim:
            # Only the discrete variable's axes are left, and PyMC names them by the first dims.
            kept = model.named_vars_to_dims.get(name, ())
            dims = summed.named_vars_to_dims.pop(observed.name, ())
            if kept and set(kept) <= set(dims):
                summed.named_vars_to_dims[observed.name] = sorted(dims, key=lambda d: d not in kept)
    return summed


def _served(model: Any, variable: Any) -> set[Any]:
    """The variables that read this one, directly or through other discrete latent variables."""
    found = set()
    for other in model.basic_RVs:
        if variable in set(ancestors(other.owner.inputs, blockers=model.basic_RVs)):
            is_discrete = model.rvs_to_values[other] in model.discrete_value_vars
            found |= _served(model, other) if is_discrete else {other}
    return found


def _sum_scalars(data: Any, model: Any, scalars: list[str]) -> None:
    """Overwrite the group's values, which PyMC has computed given the draws of the `scalars`."""
    group, variables = data["log_likelihood"], model.basic_RVs + model.potentials
    draws = {x.name: np.concatenate(data["posterior"][x.name].values) for x in model.free_RVs}
    outputs = dict(zip((x.name for x in variables), model.logp(variables, sum=False), strict=True))
    terms = graph.values(model, outputs, {name: x[0] for name, x in draws.items()})
    supports = {name: discrete.support(model, name) for name in scalars}

    def pointwise(draw: graph.Arrays) -> graph.Arrays:
        found = left_out(lambda values: terms(draw | values), supports)
        return {name: found[name] for name in group.data_vars}

    for name, values in jax.lax.map(pointwise, draws, batch_size=_BATCH).items():
        group[name].values[...] = np.reshape(values, group[name].shape)
