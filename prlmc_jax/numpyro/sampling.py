"""`sample`, `resume` and `log_evidence` for a NumPyro model."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from numpyro.infer import init_to_uniform

from prlmc_jax import evidence, sampling
from prlmc_jax.driver.width import DEFAULT_CHAINS
from prlmc_jax.evidence import Evidence
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.numpyro import angles, edges, partly_observed, priors, starts
from prlmc_jax.numpyro.model import functions_of
from prlmc_jax.numpyro.sites import Kind, Model, Sites, sites_of
from prlmc_jax.numpyro.variables import variables_of
from prlmc_jax.results.result import Result, record_of
from prlmc_jax.results.variables import check_keep
from prlmc_jax.runtime import checks

_Keep = Callable[[dict[str, jax.Array]], PyTree] | None


def sample(
    rng_key: jax.Array,
    model: Model,
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    init_strategy: Callable[..., Any] = init_to_uniform,
    num_chains: int | None = None,
    keep: _Keep = None,
    forward_mode_differentiation: bool = False,
    **options: Any,
) -> Result:
    """Draw from a NumPyro model with `prlmc_jax.sample`.

    The draws are a dict of the latent and deterministic sites, on the constrained scale. To go on
    from the result, use this module's `resume`.

    Args:
        rng_key: A JAX key.
        model: Called as `model(*args, **kwargs)`. Discrete latent sites are summed out, which
            needs funsor, and then drawn given each draw of the others.
        args: The model's positional arguments.
        kwargs: Its keyword arguments.
        init_strategy: One of NumPyro's. It draws the starts of the search, one for each chain.
        num_chains: The chains, which share one warm-up: 16 by default.
        keep: A function of that dict of sites, whose output is stored in its place.
        forward_mode_differentiation: Take gradients in forward mode, as a `lax.while_loop` needs.
            That costs one pass through the model for each parameter.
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
    count = DEFAULT_CHAINS if num_chains is None else checks.count("num_chains", num_chains)
    key, kwargs = checks.key(rng_key), _checked(args, kwargs, keep)
    sites = sites_of(model, tuple(args), kwargs)
    functions = functions_of(sites, forward_mode_differentiation)
    source = starts.random(key, count, sites, init_strategy, args, kwargs)
    partly_observed.announce(sites, args, kwargs)
    result = sampling.sample(
        key,
        functions.logdensity_fn(args, kwargs),
        source,
        start_per_chain=True,
        num_chains=num_chains,
        keep=variables_of(sites, functions, args, kwargs, keep),
        **options,
    )
    if keep is None:
        edges.warn_if_clipped(sites, result.draws)
    return result


def resume(
    result: Result,
    model: Model,
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    keep: _Keep = None,
    forward_mode_differentiation: bool = False,
    **options: Any,
) -> Result:
    """Continue a run of this module's `sample`, and return its draws followed by the new ones.

    The result may come from `prlmc_jax.load`. The model, its arguments and `keep` must be those
    of the run. The `options` are those of `prlmc_jax.resume`.
    """
    kwargs = _checked(args, kwargs, keep)
    sites = _sites_of_run(result, model, args, kwargs)
    functions = functions_of(sites, forward_mode_differentiation)
    # Older files have no draws of the discrete sites.
    has_all = keep is not None or {*sites.of_kind(Kind.DISCRETE)} <= {*_names(result.draws)}
    keep = variables_of(sites, functions, args, kwargs, keep, draws_discrete=has_all)
    return sampling.resume(result, functions.logdensity_fn(args, kwargs), keep=keep, **options)


def log_evidence(
    rng_key: jax.Array,
    result: Result,
    model: Model,
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    keep: _Keep = None,
    forward_mode_differentiation: bool = False,
    **options: Any,
) -> Evidence:
    """The log of the model's marginal likelihood, from a run of this module's `sample`.

    The arguments are those of `resume`, although `keep` is not needed, and the `options` those of
    `prlmc_jax.log_evidence`. A model with an improper prior has none, and is refused.
    """
    kwargs = _checked(args, kwargs, keep)
    sites = _sites_of_run(result, model, args, kwargs)
    added = priors.log_mass(sites, args, kwargs)
    logdensity_fn = functions_of(sites, forward_mode_differentiation).logdensity_fn(args, kwargs)
    found = evidence.log_evidence(rng_key, result, logdensity_fn, **options)
    return found._replace(value=found.value - added)


def _sites_of_run(result: Result, model: Model, args: Any, kwargs: Mapping[str, Any]) -> Sites:
    form, sites = record_of(result).form, sites_of(model, tuple(args), kwargs)
    if form.layout.size == Layout.of(_position(angles.as_intervals(sites))).size:
        sites = angles.as_intervals(sites)  # Older files have angles as NumPyro maps them.
    form.check_latent(_position(sites))
    return sites


def _names(draws: PyTree) -> list[str]:
    return list(draws) if isinstance(draws, dict) else []


def _position(sites: Sites) -> PyTree:
    return jax.eval_shape(lambda values: angles.to_plane(values, sites), sites.unconstrained)


def _checked(args: Any, kwargs: Any, keep: Any) -> dict[str, Any]:
    """Check the arguments that both calls share, and return `kwargs` as a dict."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but got {type(args).__name__}. Write args=(data,) for one item."
        )
    if kwargs is not None and not isinstance(kwargs, Mapping):
        raise TypeError(f"kwargs must be a dict, but got {type(kwargs).__name__}.")
    check_keep(keep)
    return dict(kwargs or {})
