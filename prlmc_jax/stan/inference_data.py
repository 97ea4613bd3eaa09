"""A result in the form that `arviz.from_cmdstanpy` gives."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from prlmc_jax.results.result import Result, record_of
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.stan.model import LOG_LIKELIHOOD


def to_inference_data(
    result: Result,
    *,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """Turn a result of this module, fresh or loaded, into an `InferenceData` or a `DataTree`.

    A variable named `log_lik` goes to the group `log_likelihood`, for `arviz.loo`.

    Args:
        result: From `sample` with `return_inferencedata=False`, `resume` or `prlmc_jax.load`.
        coords: The labels along each named axis.
        dims: The names of each variable's axes, apart from chain and draw.
    """
    from prlmc_jax.results import arviz  # It is slow to import, and a `Result` does without.

    record = record_of(result)
    arviz.require_draws(result, "prlmc_jax.stan")
    drawn, variables = arviz.posterior(record), record.form.variables
    declared = [name for name in (variables.axes if variables else ()) if name in drawn]
    drawn = {name: drawn[name] for name in [*declared, *drawn]}
    data = _grouped(drawn, arviz.statistics(record), coords, dims)
    data["sample_stats"].attrs.update(rounds=result.rounds, gradients=result.gradients)
    return data


def rehearse(shapes: Mapping[str, tuple[int, ...]], coords: Any, dims: Any) -> None:
    """Raise now what `to_inference_data` would raise after the run, when it would lose the run."""
    for_draws = {"chain", "draw"}
    if isinstance(coords, Mapping):
        coords = {axis: labels for axis, labels in coords.items() if axis not in for_draws}
    _grouped({name: np.zeros((1, 1, *shape)) for name, shape in shapes.items()}, {}, coords, dims)


def _grouped(drawn: dict[str, Array], statistics: Any, coords: Any, dims: Any) -> Any:
    from prlmc_jax.results import arviz

    pointwise = {name: drawn.pop(name) for name in [LOG_LIKELIHOOD] if name in drawn}
    return arviz.of_arrays(drawn, statistics, pointwise, None, coords, dims)
