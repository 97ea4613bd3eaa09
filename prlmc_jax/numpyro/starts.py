"""Draw starts for a NumPyro model, as `initialize_model` does but with little or no compiling."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.distributions import biject_to
from numpyro.infer import init_to_uniform

from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.model import tracing
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.numpyro import angles
from prlmc_jax.numpyro.sites import Sites, Trace, any_trace
from prlmc_jax.runtime import programs, streams
from prlmc_jax.runtime.arrays import Array, fetch, own_rules


def random(
    key: jax.Array,
    count: int,
    sites: Sites,
    init_strategy: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
) -> RandomStarts:
    """Unconstrained starts for `count` chains."""
    if not callable(init_strategy):
        raise TypeError(
            f"init_strategy must be one of NumPyro's, such as init_to_median, but got "
            f"{init_strategy!r}. For given values, pass init_to_value(values=...)."
        )
    strategy = init_strategy if isinstance(init_strategy, functools.partial) else init_strategy()
    run = functools.partial(any_trace, sites.model, args, kwargs, init_strategy=strategy)
    data, layout = streams.key_data(key), Layout.of(sites.unconstrained)

    def uniform(attempt: int) -> PyTree:
        # An unscaled predictor overflows at all but tiny weights, so odd attempts close in on zero.
        radius = strategy.keywords.get("radius", 2) * 0.5 ** (attempt % 2 * attempt)
        like = np.zeros((count, layout.size), layout.dtype)
        return layout.unflatten(radius * streams.uniform(data, attempt, like))

    values: Callable[[int], PyTree] = uniform
    if strategy.func is not init_to_uniform:
        staged = tracing.stage(lambda key: _unconstrained(run(key), sites), key)
        values = functools.partial(programs.call, _for_each, staged, key, np.arange(count))

    @own_rules()
    def draw(attempt: int) -> PyTree:
        return angles.to_plane(fetch(values(attempt)), sites)

    return RandomStarts(draw, lambda _: RuntimeError(_explanation(run(0))))


def _for_each(start: Callable[[Any], PyTree], key: Any, chains: Array, attempt: int) -> PyTree:
    key = jax.random.fold_in(key, attempt)
    return lax.map(lambda chain: start(jax.random.fold_in(key, chain)), chains)


def _unconstrained(trace: Trace, sites: Sites) -> dict[str, jax.Array]:
    def leaf(name: str, like: jax.ShapeDtypeStruct) -> jax.Array:
        value = jnp.asarray(trace[name]["value"], like.dtype)
        return jnp.broadcast_to(biject_to(trace[name]["fn"].support).inv(value), like.shape)

    return {name: leaf(name, like) for name, like in sites.unconstrained.items()}


def _explanation(trace: Trace) -> str:
    culprits = [
        name
        for name, site in trace.items()
        if site["type"] == "sample" and not np.isfinite(site["fn"].log_prob(site["value"])).all()
    ]
    cause = f"the log density of {culprits}" if culprits else "the log density or its gradient"
    return (
        f"Cannot find valid initial parameters: {cause} is not finite. Check that the data are "
        "finite and inside the support, or pass init_strategy=init_to_value(values=...)."
    )
