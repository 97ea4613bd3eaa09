"""The pointwise log likelihood of observations that share discrete variables, as a change point."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

Arrays: TypeAlias = dict[str, jax.Array]


def left_out(terms_at: Callable[[Arrays], Arrays], supports: Mapping[str, Any]) -> Arrays:
    """Each term's log probability given all the others, with the discrete variables summed out.

    This is what LOO needs where the terms are not independent given the parameters. Held at their
    draws, those variables would give its importance weights a heavy tail.

    Args:
        terms_at: From a value of each variable to arrays whose elements add up to the log density.
        supports: The values that each of these scalar variables can take.
    """
    grids = jnp.meshgrid(*supports.values())
    terms = jax.vmap(terms_at)(dict(zip(supports, map(jnp.ravel, grids), strict=True)))
    # A term of minus infinity cannot be subtracted again, so those are counted apart.
    zeros = {name: jnp.isneginf(term) for name, term in terms.items()}
    finite = {name: jnp.where(zeros[name], 0, term) for name, term in terms.items()}
    total, count = (
        jnp.stack([x.reshape(len(x), -1).sum(1) for x in each.values()]).sum(0)
        for each in (finite, zeros)
    )

    def without(name: str) -> jax.Array:
        shape = (-1,) + (1,) * (terms[name].ndim - 1)
        is_possible = count.reshape(shape) == zeros[name].astype(count.dtype)
        return logsumexp(jnp.where(is_possible, total.reshape(shape) - finite[name], -jnp.inf), 0)

    whole = logsumexp(jnp.where(count == 0, total, -jnp.inf))
    return {name: whole - without(name) for name in terms}
