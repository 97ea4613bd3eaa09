"""The posteriors that the benchmarks sample, each with its reference moments.

Switch on 64 bits before `load` to get float64 targets. Those in `LARGE` are always float32.
"""

from benchmarks.targets import geometry, hierarchical, large, posteriordb
from benchmarks.targets.target import Target

__all__ = ["HARD", "LARGE", "POSTERIORDB", "Target", "check", "load"]

_POSTERIORDB = (
    posteriordb.eight_schools,
    posteriordb.kidscore,
    posteriordb.ark,
    posteriordb.garch,
    posteriordb.diamonds,
    posteriordb.gp,
)
_HARD = (
    hierarchical.irt,
    hierarchical.volatility,
    hierarchical.poisson_gp,
    geometry.banana,
    hierarchical.varying_slopes,
    hierarchical.horseshoe,
    geometry.ill_conditioned,
    geometry.funnel,
    geometry.centred_schools,
)
_LARGE = (large.logistic, large.poisson)

POSTERIORDB = tuple(build.__name__ for build in _POSTERIORDB)
HARD = tuple(build.__name__ for build in _HARD)
LARGE = tuple(build.__name__ for build in _LARGE)


_BUILDERS = {build.__name__: build for build in _POSTERIORDB + _HARD + _LARGE}


def check(name: str) -> None:
    """Raise if there is no such target, or if its data cannot be found. Starts no backend."""
    if name not in _BUILDERS:
        raise ValueError(f"There is no target {name!r}. Choose from {', '.join(_BUILDERS)}.")
    if name in POSTERIORDB:
        posteriordb.database()


def load(name: str) -> Target:
    """Build the target of this name. Its reference is not computed until it is asked for."""
    check(name)
    return _BUILDERS[name]()
