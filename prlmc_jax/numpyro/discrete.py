"""Sum out a model's discrete sites, draw them afterwards, and give the log likelihood.

funsor is imported only for a model that has such sites.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from prlmc_jax.model.layout import PyTree
from prlmc_jax.model.left_out import Arrays, left_out
from prlmc_jax.model.position_key import position_key
from prlmc_jax.numpyro.sites import FixedKey, Kind, Model, Sites, Trace, unbatched


def enumerated(model: Model, sites: Sites) -> Any:
    """The model with every value of each discrete site, along an axis left of all the plates."""
    from numpyro.contrib.funsor import enum

    dims = [plate.dim for site in sites.by_name.values() for plate in site.plates]
    return enum(_marked(model), min(dims, default=0) - 1)


def drawable(sites: Sites) -> list[str]:
    """The discrete sites, unless one is in a `scan`, where NumPyro can sum but cannot draw."""
    names = sites.of_kind(Kind.DISCRETE)
    return [] if any(sites.by_name[name].is_in_scan for name in names) else names


def with_draws(
    constrain: Callable[[PyTree], PyTree],
    sites: Sites,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
) -> Callable[[PyTree], PyTree]:
    """`constrain`, with a joint draw of the discrete sites given the others and the data."""
    from numpyro.contrib.funsor import infer_discrete

    names = sites.of_kind(Kind.DISCRETE) + sites.of_kind(Kind.DETERMINISTIC)

    def constrained(position: PyTree) -> PyTree:
        values = constrain(position)
        model = _given(sites, {name: values[name] for name in sites.unconstrained})
        model = infer_discrete(_marked(model), rng_key=position_key(position))
        trace = handlers.trace(model).get_trace(*args, **kwargs)
        return values | {name: trace[name]["value"] for name in names}

    return constrained


def log_likelihood(
    sites: Sites, draw: Mapping[str, jax.Array], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> Arrays:
    """The pointwise log likelihood at one draw, with the discrete sites summed out if they can be.

    An observation fixes a discrete site too firmly for LOO to leave it out given that site.
    """

    def samples(values: Mapping[str, jax.Array]) -> Trace:
        trace = handlers.trace(_given(sites, values)).get_trace(*args, **kwargs)
        return {name: site for name, site in trace.items() if site["type"] == "sample"}

    def terms(scalars: Arrays) -> Arrays:
        values = {**draw, **scalars}
        found = {name: site["fn"].log_prob(site["value"]) for name, site in samples(values).items()}
        for name, total, absorbed in _plates_summed(sites, values, args, kwargs):
            found = {other: x for other, x in found.items() if other not in absorbed}
            found[name] = total
        return found

    supports = {
        name: site["fn"].enumerate_support(expand=False)
        for name, site in samples(draw).items()
        if name in sites.of_kind(Kind.DISCRETE) and not jnp.ndim(site["value"])
    }
    found = left_out(terms, supports) if supports else terms({})
    return {name: found[name] for name in sites.of_kind(Kind.OBSERVED)}


def _plates_summed(
    sites: Sites, values: Mapping[str, jax.Array], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> Iterator[tuple[str, jax.Array, set[str]]]:
    """Each observed site with discrete sites in plates to itself, its sum over them, and them."""
    if not (local := [name for name in sites.of_kind(Kind.DISCRETE) if sites.by_name[name].plates]):
        return
    from numpyro.contrib.funsor import plate_to_enum_plate, trace

    model = _given(sites, {name: value for name, value in values.items() if name not in local})
    with plate_to_enum_plate():
        traced = trace(enumerated(model, sites)).get_trace(*args, **kwargs)
    samples = {name: site for name, site in traced.items() if site["type"] == "sample"}
    hidden = {name for name, site in samples.items() if not site["is_observed"]}
    reads = {n: hidden & {*site["infer"]["dim_to_name"].values()} for n, site in samples.items()}
    for name in sites.of_kind(Kind.OBSERVED):
        linked = _linked(name, reads)
        if len(linked) > 1 and linked - hidden == {name}:
            total = _sum([samples[each] for each in sorted(linked)], linked & hidden)
            yield name, total, {each for each in local if {each, _index(each)} & linked}


def _sum(samples: list[Mapping[str, Any]], hidden: set[str]) -> jax.Array:
    """Their joint log probability with `hidden` summed out, on the plates that all of them have."""
    import funsor

    factors = [
        funsor.to_funsor(s["fn"].log_prob(s["value"]), funsor.Real, s["infer"]["dim_to_name"])
        for s in samples
    ]
    plates = [{plate.name: plate.dim for plate in site["cond_indep_stack"]} for site in samples]
    every, shared = frozenset().union(*plates), set(plates[0]).intersection(*plates)
    total = funsor.sum_product.sum_product(
        funsor.ops.logaddexp, funsor.ops.add, factors, every - shared | hidden, plates=every
    )
    order = sorted(shared, key=plates[0].__getitem__)
    return funsor.to_data(total, {plate: i - len(order) for i, plate in enumerate(order)})


def _linked(name: str, reads: Mapping[str, set[str]]) -> set[str]:
    """The sites that share an enumerated site with this one, directly or through others."""
    linked, before = {name}, set[str]()
    while linked != before:
        before, shared = linked, set[str]().union(*map(reads.__getitem__, linked))
        linked = before | {other for other, read in reads.items() if read & shared}
    return linked


def _given(sites: Sites, values: Mapping[str, jax.Array]) -> Model:
    conditioned: Model = handlers.condition(FixedKey(sites.model), dict(values))
    return conditioned


def _marked(model: Model) -> Any:
    """Mark the discrete sites for NumPyro's enumeration, which always counts from 0."""
    from numpyro.contrib.funsor import config_enumerate

    def from_zero(name: str, fn: Any, _: None) -> tuple[None, jax.Array]:
        low, high = (int(np.max(end)) for end in (unbatched(fn).low, unbatched(fn).high))
        index = dist.DiscreteUniform(0, high - low).expand(fn.batch_shape)
        return None, low + numpyro.sample(_index(name), index)

    def config(site: Mapping[str, Any]) -> Callable[..., Any] | None:
        law = unbatched(site["fn"])
        is_shifted = site["value"] is None and type(law) is dist.DiscreteUniform and np.any(law.low)
        return from_zero if is_shifted else None

    return config_enumerate(handlers.reparam(model, config=config))


def _index(name: str) -> str:
    return f"_{name}_index"
