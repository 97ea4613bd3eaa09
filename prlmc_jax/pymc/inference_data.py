"""A result in the form that `pm.sample` returns."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray

from prlmc_jax.pymc import bambi, discrete, likelihood
from prlmc_jax.pymc.model import resolve
from prlmc_jax.results import arviz
from prlmc_jax.results.result import Result, record_of
from prlmc_jax.results.variables import Variables


def to_inference_data(
    result: Result,
    *,
    model: Any = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    log_likelihood: bool | Sequence[str] = False,
    log_prior: bool | Sequence[str] = False,
) -> Any:
    """Turn a result of this module, fresh or loaded, into what `pm.sample` would return.

    As in PyMC, the groups other than `posterior` come from the data that the model holds now.

    Args:
        result: From `sample` with `return_inferencedata=False`, `resume` or `prlmc_jax.load`.
        model: The PyMC or Bambi model. By default, that of the `with` block.
        coords: Labels to add to the model's, or to replace them.
        dims: Names of axes to add to the model's, or to replace them.
        log_likelihood: Add this group, for all observed variables or for those named.
        log_prior: Add this group, for all free variables or for those named.
    """
    record, (model, formula) = record_of(result), resolve(model)
    if record.form.stores_position:
        raise ValueError("This result is not from prlmc_jax.pymc. Use result.to_arviz().")
    arviz.require_draws(result, "prlmc_jax.pymc")
    drawn = arviz.posterior(record)
    order = [variable.name for variable in model.unobserved_value_vars if variable.name in drawn]
    drawn = {name: drawn[name] for name in [*order, *drawn]}
    # PyMC takes a posterior only from its own samplers, but labels predictions in the same way.
    labelled = pm.to_inference_data(
        posterior_predictive=drawn, model=model, coords=coords, dims=dims
    )
    posterior = _dataset(labelled["posterior_predictive"])
    posterior.attrs.pop("inference_library_version", None)
    posterior.attrs |= arviz.ATTRIBUTES | {"rounds": result.rounds, "gradients": result.gradients}
    statistics = xarray.Dataset(
        arviz.statistics(record), {axis: posterior[axis] for axis in ("chain", "draw")}
    )
    groups = {
        "posterior": posterior if formula is None else bambi.ordered(formula, posterior),
        "sample_stats": statistics.assign_attrs(posterior.attrs),
    }
    for name in ("observed_data", "constant_data"):
        if name in labelled and len(labelled[name].data_vars):
            groups[name] = _dataset(labelled[name]).copy(deep=True)
    if formula is not None:
        groups = {name: group.assign_attrs(bambi.attributes()) for name, group in groups.items()}
    data = arviz.assemble(groups)
    for group, wanted in (("log_likelihood", log_likelihood), ("log_prior", log_prior)):
        if wanted:
            _add(group, data, model, formula, None if wanted is True else wanted)
    return data


def checked(idata_kwargs: Any) -> tuple[dict[str, Any], bool]:
    """The arguments for `to_inference_data`, and apart from them `include_transformed`."""
    if idata_kwargs is not None and not isinstance(idata_kwargs, Mapping):
        raise TypeError(f"idata_kwargs must be a dict, but got {idata_kwargs!r}.")
    given = dict(idata_kwargs or {})
    include_transformed = bool(given.pop("include_transformed", False))
    if given.pop("save_warmup", False):
        raise ValueError("Leave out save_warmup: the draws of warm-up are not stored.")
    known = inspect.signature(to_inference_data).parameters.keys() - {"result", "model"}
    if unknown := sorted(given.keys() - known):
        raise TypeError(
            f"idata_kwargs has {unknown}, but takes only {sorted(known)} and 'include_transformed'."
        )
    return given, include_transformed


def rehearse(
    model: Any, formula: Any, variables: Variables, names: Sequence[str], given: Mapping[str, Any]
) -> None:
    """Raise now what `to_inference_data` would raise after the run, when it would lose the run."""
    shapes = {name: [axis.size for axis in variables.axes[name]] for name in names}
    blank = {name: np.zeros((1, 1, *shape)) for name, shape in shapes.items()}
    coords, dims = given.get("coords"), given.get("dims")
    pm.to_inference_data(posterior_predictive=blank, model=model, coords=coords, dims=dims)
    free = [variable.name for variable in model.free_RVs]
    needed = [name for name in free if formula is None or bambi.is_reported(formula, name)]
    missing = [name for name in needed if name not in names]
    for group in filter(given.get, ("log_likelihood", "log_prior")):
        if missing:
            raise ValueError(f"{group} needs {missing}. Add them to var_names.")
        _computer(group, formula)


def _computer(group: str, formula: Any) -> Any:
    """Bambi has its own, which knows how the intercept was moved."""
    compute = getattr(pm.stats if formula is None else formula, f"compute_{group}", None)
    if compute is None:
        raise ValueError(f"This version of Bambi cannot compute {group}. Upgrade it.")
    return compute


def _dataset(group: Any) -> Any:
    return group.to_dataset() if isinstance(group, xarray.DataTree) else group


def _add(group: str, data: Any, model: Any, formula: Any, names: Sequence[str] | None) -> None:
    compute = _computer(group, formula)
    if formula is None and group == "log_likelihood":
        likelihood.add(data, model, names)
    elif formula is None:
        with discrete.without_initial_values(model):
            compute(data, var_names=names, model=model, progressbar=False)
    else:  # It would also add the likelihood's parameters to the posterior.
        data[group] = _dataset(compute(data, inplace=False)[group])
