"""What a Bambi model's `fit` does around PyMC, and its `predict` counts on."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt


def is_model(model: Any) -> bool:
    """Bambi is not imported for this: whoever has such a model has imported it."""
    return isinstance(model, getattr(sys.modules.get("bambi"), "Model", ()))


def pymc_model(model: Any) -> Any:
    if not model.built:
        model.build()
    return model.backend.model


def announce(model: Any) -> None:
    """Say which level of a binary response counts as a success, in Bambi's log as `fit` does."""
    if isinstance(model.family, sys.modules["bambi"].families.univariate.Bernoulli):
        term = getattr(model, "response_term", None) or model.response_component.term
        logging.getLogger("bambi").info(
            "Modeling the probability that %s==%s", term.name, term.success
        )


def attributes() -> dict[str, str]:
    version = sys.modules["bambi"].__version__
    return {"modeling_interface": "bambi", "modeling_interface_version": version}


def is_reported(
    model: Any, name: str, omit_offsets: bool = True, include_response_params: bool = False
) -> bool:
    """By default `fit` leaves out offsets, and the likelihood's parameters for each observation."""
    backend = pymc_model(model)
    is_derived = name in model.family.likelihood.params and backend[name] in backend.deterministics
    if is_derived:
        return include_response_params
    return not (omit_offsets and name.endswith("_offset"))


def intercepts(model: Any, expressions: Mapping[str, Any]) -> dict[str, Any]:
    """The intercepts for the predictors as they were given. PyMC samples those for centred ones."""
    components = getattr(model, "conditional_parameters", None) or model.distributional_components
    moved = {}
    for component in components.values() if model.center_predictors else ():
        if component.intercept_term is None:
            continue
        intercept = expressions[_name(component.intercept_term)]
        for term in component.common_terms.values():
            slopes, means = expressions[_name(term)], np.column_stack([term.data]).mean(axis=0)
            slopes = slopes[None] if slopes.ndim == intercept.ndim else slopes
            intercept -= pt.tensordot(means.astype(slopes.dtype), slopes, axes=1)
        moved[_name(component.intercept_term)] = intercept
    return moved


def ordered(model: Any, posterior: Any) -> Any:
    """Put the axes in the model's order, with the levels of grouping factors last."""
    dims = [dim for dim in pymc_model(model).coords if dim in posterior.dims]
    dims.sort(key=lambda dim: dim.endswith("__factor_dim"))
    return posterior.transpose("chain", "draw", *dims, ...)


def _name(term: Any) -> str:
    return str(term.alias or term.name)
