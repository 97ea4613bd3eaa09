"""A NumPyro model as an unconstrained log density, a start, and the way back to its sites."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
from numpyro import handlers
from numpyro.infer.util import initialize_model

from prlmc_jax.model.layout import PyTree
from prlmc_jax.model.potential import LogDensity

Model: TypeAlias = Callable[..., Any]


class ModelFunctions(NamedTuple):
    """Each field takes the model's arguments, and gives a function of the position."""

    potential: Callable[..., Callable[[PyTree], jax.Array]]
    constrain: Callable[..., Callable[[PyTree], PyTree]]

    def logdensity_fn(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> LogDensity:
        """The arguments are closed over, not traced: models often use NumPy on their data."""
        potential = self.potential(*args, **kwargs)
        return lambda position: -potential(position)


def initialize(
    key: jax.Array,
    model: Model,
    init_strategy: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
) -> tuple[PyTree, ModelFunctions]:
    """An unconstrained start, or one for each of a batch of keys, and the model's functions."""
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, but got {model!r}.")
    try:
        info = initialize_model(
            key,
            model,
            init_strategy=init_strategy,
            dynamic_args=True,
            model_args=tuple(args),
            model_kwargs=dict(kwargs),
        )
    except ImportError as error:
        if "funsor" not in str(error):
            raise
        started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_strategy)
        sites = _discrete_sites(handlers.trace(started).get_trace(*args, **kwargs))
        raise ImportError(
            f"The latent sites {sites} are discrete, so they have no gradient. To have NumPyro sum "
            "them out, run: pip install funsor. Or sum them out in the model, as "
            "MixtureSameFamily does."
        ) from error
    if not info.param_info.z:
        raise ValueError(
            "The model has no continuous latent site, so there is nothing to sample. It needs a "
            "numpyro.sample call with a continuous distribution and no obs."
        )
    return info.param_info.z, ModelFunctions(info.potential_fn, info.postprocess_fn)


def _discrete_sites(trace: Mapping[str, Any]) -> list[str]:
    return [
        name
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete
    ]
