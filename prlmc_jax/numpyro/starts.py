"""Draw starts for a NumPyro model, as `initialize_model` does but in a program that is shared."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.distributions import biject_to
from numpyro.infer import init_to_uniform

from prlmc_jax.model import checks, programs, tracing
from prlmc_jax.model.forward_mode import in_forward_mode
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.numpyro import angles
from prlmc_jax.numpyro.sites import Sites, Trace, any_trace

_ATTEMPTS = 100


def find(
    keys: jax.Array,
    sites: Sites,
    potential: Callable[[PyTree], jax.Array],
    init_strategy: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
) -> PyTree:
    """For each key, a position at which the potential and its gradient are finite."""
    if not callable(init_strategy):
        raise TypeError(
            f"init_strategy must be one of NumPyro's, such as init_to_median, but got "
            f"{init_strategy!r}. For given values, pass init_to_value(values=...)."
        )
    strategy = init_strategy if isinstance(init_strategy, functools.partial) else init_strategy()
    run = functools.partial(any_trace, sites.model, args, kwargs, init_strategy=strategy)

    def attempt(key: jax.Array) -> tuple[PyTree, jax.Array]:
        if strategy.func is init_to_uniform:
            values = _uniform(key, sites, strategy.keywords.get("radius", 2))
        else:
            values = _unconstrained(run(key), sites)
        position = angles.to_plane(values, angles.find(sites))
        checked = jax.tree.leaves(_value_and_gradient(potential, position))
        return position, jnp.stack([jnp.isfinite(leaf).all() for leaf in checked]).all()

    if not jnp.issubdtype(keys.dtype, jax.dtypes.prng_key):
        keys = jax.random.wrap_key_data(keys)
    staged = tracing.stage(attempt, jax.ShapeDtypeStruct((), keys.dtype))
    positions, is_valid = programs.call(_first_valid, staged, keys)
    if not checks.is_traced(is_valid) and not np.all(is_valid):
        raise RuntimeError(_explanation(run(0)))
    return positions


def _uniform(key: jax.Array, sites: Sites, radius: float) -> dict[str, jax.Array]:
    """One call of the generator serves every site, because each call is slow to compile."""
    layout = Layout.of(sites.unconstrained)
    flat = jax.random.uniform(key, (layout.size,), layout.dtype, -radius, radius)
    return dict(layout.unflatten(flat))


def _unconstrained(trace: Trace, sites: Sites) -> dict[str, jax.Array]:
    def leaf(name: str, like: jax.ShapeDtypeStruct) -> jax.Array:
        value = jnp.asarray(trace[name]["value"], like.dtype)
        return jnp.broadcast_to(biject_to(trace[name]["fn"].support).inv(value), like.shape)

    return {name: leaf(name, like) for name, like in sites.unconstrained.items()}


def _value_and_gradient(potential: Callable[[PyTree], jax.Array], position: PyTree) -> Any:
    try:
        return jax.value_and_grad(potential)(position)
    except ValueError as error:
        if "Reverse-mode" not in str(error):
            raise
        return jax.value_and_grad(in_forward_mode(potential))(position)


def _first_valid(attempt: Callable[[jax.Array], Any], keys: jax.Array) -> Any:
    def search(key: jax.Array) -> Any:
        def goes_on(carry: Any) -> Any:
            count, (_, is_valid) = carry
            return (count < _ATTEMPTS) & ~is_valid

        def again(carry: Any) -> Any:
            return carry[0] + 1, attempt(jax.random.fold_in(key, carry[0]))

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, key))
        return lax.while_loop(goes_on, again, (jnp.uint32(0), nothing))[1]

    return lax.map(search, keys) if keys.ndim else search(keys)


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
