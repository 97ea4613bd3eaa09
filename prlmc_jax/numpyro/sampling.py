"""`sample` and `resume` for a NumPyro model."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from numpyro import handlers
from numpyro.infer import init_to_uniform, init_to_value
from numpyro.infer.util import constrain_fn

from prlmc_jax import sampling
from prlmc_jax.driver import starts
from prlmc_jax.model import checks
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.numpyro.model import Model, initialize
from prlmc_jax.result import Result, record_of

_Keep = Callable[[dict[str, jax.Array]], PyTree] | None


def sample(
    rng_key: jax.Array,
    model: Model,
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    init_strategy: Callable[..., Any] = init_to_uniform,
    num_chains: int = starts.DEFAULT_CHAINS,
    keep: _Keep = None,
    **options: Any,
) -> Result:
    """Draw from a NumPyro model with `prlmc_jax.sample`.

    The draws are a dict of the latent and deterministic sites, on the constrained scale. To go on
    from the result, use this module's `resume`.

    Args:
        rng_key: A JAX key.
        model: Called as `model(*args, **kwargs)`. Discrete latent sites are summed out, which
            needs funsor, and are not among the draws.
        args: The model's positional arguments.
        kwargs: Its keyword arguments.
        init_strategy: One of NumPyro's. It gives each chain a start of its own.
        num_chains: The chains, which share one warm-up.
        keep: A function of that dict of sites, whose output is stored in its place.
        **options: Those of `prlmc_jax.sample`, such as `num_draws` or `target_ess`.

    Example:
        >>> import jax, numpyro, numpyro.distributions as dist, prlmc_jax.numpyro
        >>> def model(count):
        ...     rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        ...     numpyro.sample("count", dist.Poisson(rate), obs=count)
        >>> result = prlmc_jax.numpyro.sample(jax.random.key(0), model, args=(6,))
        >>> round(float(result.draws["rate"].mean()))
        4
    """
    init_key, key = jax.random.split(checks.key(rng_key))
    keys = jax.random.split(init_key, checks.count("num_chains", num_chains))
    kwargs = _checked(args, kwargs, keep)
    positions, functions = initialize(keys, model, init_strategy, args, kwargs)
    return sampling.sample(
        key,
        functions.logdensity_fn(args, kwargs),
        positions,
        start_per_chain=True,
        keep=_after(functions.constrain(*args, **kwargs), keep),
        **options,
    )


def resume(
    result: Result,
    model: Model,
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    keep: _Keep = None,
    **options: Any,
) -> Result:
    """Continue a run of this module's `sample`, and return its draws followed by the new ones.

    The result may come from `prlmc_jax.load`. The model, its arguments and `keep` must be those
    of the run. The `options` are those of `prlmc_jax.resume`.
    """
    kwargs = _checked(args, kwargs, keep)
    form, snapshot, _, _ = record_of(result)
    last = form.layout.unflatten(snapshot.positions[0])
    if form.stores_position or not isinstance(last, dict):
        raise ValueError("This result is not from prlmc_jax.numpyro.sample. Use prlmc_jax.resume.")
    values = constrain_fn(handlers.seed(model, 0), args, kwargs, last)
    position, functions = initialize(
        jax.random.key(0), model, init_to_value(values=values), args, kwargs
    )
    if Layout.of(position) != form.layout:
        found, saved = (jax.tree.map(jax.typeof, sites) for sites in (position, last))
        raise ValueError(
            f"The model's latent sites are {found}, but the run's are {saved}. Resume with the "
            "model and arguments that the run used."
        )
    keep = _after(functions.constrain(*args, **kwargs), keep)
    return sampling.resume(result, functions.logdensity_fn(args, kwargs), keep=keep, **options)


def _checked(args: Any, kwargs: Any, keep: Any) -> dict[str, Any]:
    """Check the arguments that both calls share, and return `kwargs` as a dict."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but got {type(args).__name__}. Write args=(data,) for one item."
        )
    if kwargs is not None and not isinstance(kwargs, Mapping):
        raise TypeError(f"kwargs must be a dict, but got {type(kwargs).__name__}.")
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function of the dict of sites, but got {keep!r}.")
    return dict(kwargs or {})


def _after(constrain: Callable[[PyTree], PyTree], keep: _Keep) -> Callable[[PyTree], PyTree]:
    return constrain if keep is None else lambda position: keep(constrain(position))
