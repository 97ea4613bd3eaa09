"""How far the density that is sampled is from having normalised priors, for `log_evidence`."""

from collections.abc import Mapping
from typing import Any

import numpyro.distributions as dist
from numpyro.distributions import constraints

from prlmc_jax import evidence
from prlmc_jax.model import angles as plane
from prlmc_jax.numpyro import angles, partly_observed
from prlmc_jax.numpyro.sites import Kind, Site, Sites

_ORDERED = type(constraints.ordered_vector), type(constraints.positive_ordered_vector)
# By name, since older releases of NumPyro lack some of them.
_WITH_POINT_MASS = {
    *("Delta", "HurdleLogits", "HurdleProbs", "HurdleGamma", "HurdleLogNormal"),
    *("IntervalCensoredDistribution", "LeftCensoredDistribution", "RightCensoredDistribution"),
}


def log_mass(sites: Sites, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> float:
    """What to take off the log of the density's integral. It raises if that is not known."""
    exempt = angles.unwrapped(sites)  # Flat, but their factor has the prior.
    latent = {n: sites.by_name[n] for n in sites.of_kind(Kind.LATENT) if n not in exempt}
    evidence.refuse_improper([name for name, site in latent.items() if site.is_improper])
    for name, site in latent.items():
        if flaw := _flaw(site):
            raise ValueError(f"The marginal likelihood is not known, because {name!r} {flaw}.")
    count = sum(sites.unconstrained[name].size for name in angles.find(sites))
    return plane.log_mass(count) + partly_observed.log_mass(sites, args, kwargs)


def _flaw(site: Site) -> str | None:
    if any(law.__name__ in _WITH_POINT_MASS for law in site.laws):
        return "has a prior with a point mass, which the draws leave out. Give it a continuous one"
    if site.support in _ORDERED and not any(
        issubclass(law, dist.TransformedDistribution) for law in site.laws
    ):
        return (
            "has an ordered support, which cuts off part of its prior. Write the prior as a "
            "TransformedDistribution with an OrderedTransform"
        )
    return None
