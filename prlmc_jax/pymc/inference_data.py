"""A result in the form that `pm.sample` returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import xarray

from prlmc_jax.pymc import bambi
from prlmc_jax.pymc.model import resolve
from prlmc_jax.result import Result, record_of
from prlmc_jax.results import arviz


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
    drawn = arviz.posterior(record)
    order = [variable.name for variable in model.unobserved_value_vars if variable.name in drawn]
    drawn = {name: drawn[name] for name in [*order, *drawn]}
    # PyMC takes a posterior only from its own samplers, but labels predictions in the same way.
    labelled = pm.to_inference_data(
        posterior_predictive=drawn, model=model, coords=coords, dims=dims
    )
    posterior = _dataset(labelled["posterior_predictive"])
    posterior.attrs.pop("inference_library_version", None)
    posterior.attrs |= arviz.ATTRIBUTES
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
    data = arviz.assemble(groups)
    for group, wanted in (("log_likelihood", log_likelihood), ("log_prior", log_prior)):
        if wanted:
            _add(group, data, model, formula, None if wanted is True else wanted)
    return data


def _dataset(group: Any) -> Any:
    return group.to_dataset() if isinstance(group, xarray.DataTree) else group


def _add(group: str, data: Any, model: Any, formula: Any, names: Sequence[str] | None) -> None:
    if formula is None:
        compute = (
            pm.compute_log_likelihood if group == "log_likelihood" else pm.stats.compute_log_prior
        )
        compute(data, var_names=names, model=model, progressbar=False)
    elif hasattr(formula, f"compute_{group}"):
        # Bambi's own, because it knows how the intercept was moved. It adds to what it is given.
        computed = getattr(formula, f"compute_{group}")(data, inplace=False)
        data[group] = _dataset(computed[group])
    else:
        raise ValueError(f"This version of Bambi cannot compute {group}. Upgrade it.")
