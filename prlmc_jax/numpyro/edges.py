"""Priors that pile up at an edge of their support, evaluated on the unconstrained scale.

NumPyro maps a position into the support, rounds or clips it there, and then takes the density. In
32 bits that loses whatever lies within 1e-7 of 1, or below 1e-38: half of a sparse Dirichlet. Here
the prior and its Jacobian come straight from the position, and only the rest of the model sees the
rounded value.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import log_sigmoid
from jax.scipy.special import betaln, gammaln
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.util import sum_rightmost

from prlmc_jax.numpyro import partly_observed
from prlmc_jax.numpyro.sites import Kind, Model, Sites, unbatched
from prlmc_jax.runtime import checks

_SIMPLEX = type(constraints.simplex)
_INTERVALS = type(constraints.unit_interval), constraints.interval, constraints.open_interval
_NOTICEABLE = 0.005  # as a share of the draws


def find(sites: Sites) -> list[str]:
    """The latent sites for `evaluated`. No handler but NumPyro's own reaches into a `scan`."""
    masked = partly_observed.latent(sites)
    return [
        name
        for name, site in sites.by_name.items()
        if site.kind == Kind.LATENT and not site.is_in_scan and name not in masked
        if site.laws[0] in _LOG_DENSITIES or site.support is _SIMPLEX
    ]


def evaluated(model: Model, unconstrained: Mapping[str, jax.Array]) -> Model:
    """The model with each of these sites as a deterministic value and a factor for its prior."""

    def replace(name: str, fn: Any, _: None) -> tuple[None, jax.Array]:
        law, x = unbatched(fn), unconstrained[name]
        value = _constrained(law.support, x)
        log_density = _LOG_DENSITIES.get(type(law), _any_simplex)(law, x)
        numpyro.factor(f"_{name}_prior", sum_rightmost(log_density, fn.event_dim - law.event_dim))
        return None, value

    wrapped: Model = handlers.reparam(model, config=dict.fromkeys(unconstrained, replace))
    return wrapped


def warn_if_clipped(sites: Sites, draws: Mapping[str, Any]) -> None:
    """Name a site on an interval that `evaluated` does not serve, if its draws met the clipping.

    Only clipping makes several chains share their largest or their smallest value.
    """
    if checks.is_traced(draws):
        return
    for name in sorted({*sites.of_kind(Kind.LATENT)} - {*find(sites)}):
        if sites.by_name[name].support not in _INTERVALS or not draws[name].size:
            continue
        values = np.asarray(draws[name])
        for end in values.min(axis=(0, 1)), values.max(axis=(0, 1)):
            is_there = values == end
            shares = is_there.mean(axis=(0, 1)) * (is_there.any(axis=1).sum(axis=0) > 2)
            if shares.max() > _NOTICEABLE:
                checks.warn(
                    f"{shares.max():.0%} of the draws of {name} are too close to a bound for "
                    f"{values.dtype}. NumPyro clips them there, so the posterior may be wrong. "
                    "Sample its logit instead, or use 64 bits, with numpyro.enable_x64()."
                )


def _constrained(support: Any, x: jax.Array) -> jax.Array:
    """NumPyro's map, to values that have a finite logarithm if they should be positive."""
    limits = np.finfo(x.dtype)
    if isinstance(support, _SIMPLEX):
        return jnp.maximum(jnp.exp(_log_shares(x)), limits.tiny)
    if support is constraints.positive:
        return jnp.exp(jnp.clip(x, np.log(limits.tiny) + 1, -np.log(limits.tiny) - 1))
    return dist.biject_to(support)(x)


def _log_shares(x: jax.Array) -> jax.Array:
    """The log of NumPyro's stick-breaking. The map's Jacobian is the product of the shares."""
    x = x - jnp.log(jnp.arange(x.shape[-1], 0, -1, x.dtype)).reshape((1,) * (x.ndim - 1) + (-1,))
    none = jnp.zeros((*x.shape[:-1], 1), x.dtype)
    taken = jnp.concatenate([log_sigmoid(x), none], -1)
    return taken + jnp.concatenate([none, log_sigmoid(-x).cumsum(-1)], -1)


def _any_simplex(law: Any, x: jax.Array) -> jax.Array:
    return law.log_prob(_constrained(law.support, x)) + _log_shares(x).sum(-1)


def _dirichlet(law: Any, x: jax.Array) -> jax.Array:
    a = law.concentration
    return (a * _log_shares(x) - gammaln(a)).sum(-1) + gammaln(a.sum(-1))


def _logit_beta(a: Any, b: Any, x: jax.Array) -> jax.Array:
    return a * log_sigmoid(x) + b * log_sigmoid(-x) - betaln(a, b)


def _beta(law: Any, x: jax.Array) -> jax.Array:
    return _logit_beta(law.concentration1, law.concentration0, x)


def _kumaraswamy(law: Any, x: jax.Array) -> jax.Array:
    a, b = law.concentration1, law.concentration0
    near = jnp.minimum(x, 50)  # Beyond that, 1 - yᵃ falls as exp(-x), and would underflow.
    log_rest = jnp.log(-jnp.expm1(a * log_sigmoid(near))) - (x - near)
    return jnp.log(a * b) + a * log_sigmoid(x) + log_sigmoid(-x) + (b - 1) * log_rest


def _gamma(law: Any, x: jax.Array, power: int = 1) -> jax.Array:
    log_standard = power * x + jnp.log(law.rate)
    return law.concentration * log_standard - jnp.exp(log_standard) - gammaln(law.concentration)


def _lkj(law: Any, x: jax.Array) -> jax.Array:
    """Each tanh(x) is a partial correlation of a C-vine, and they are independent Betas on (-1, 1).

    That is from Lewandowski, Kurowicka and Joe (2009).
    """
    size = law.event_shape[-1]
    law = law.base_dist if isinstance(law, dist.LKJ) else law
    a = jnp.expand_dims(law.concentration, -1) + (size - 2 - np.tril_indices(size, -1)[1]) / 2
    return (_logit_beta(a, a, 2 * x) + jnp.log(2)).sum(-1)


_LOG_DENSITIES: dict[type, Callable[[Any, jax.Array], jax.Array]] = {
    dist.Beta: _beta,
    dist.BetaProportion: _beta,
    dist.Chi2: _gamma,
    dist.Dirichlet: _dirichlet,
    dist.Gamma: _gamma,
    dist.InverseGamma: functools.partial(_gamma, power=-1),
    dist.Kumaraswamy: _kumaraswamy,
    dist.LKJ: _lkj,
    dist.LKJCholesky: _lkj,
}
