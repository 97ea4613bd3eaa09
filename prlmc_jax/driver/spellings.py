"""Translate another library's arguments into those of `prlmc_jax.sample` and `resume`."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.runtime import checks

DEFAULT_CHAINS = 4  # as in PyMC and Stan

_Check: TypeAlias = Callable[[str, Any], Any]
_CHECKS: dict[str, _Check] = {
    "progress": lambda _, value: bool(value),
    "target_accept": checks.share,
    "max_seconds": checks.positive,
    "min_warmup": lambda name, value: value and checks.count(name, value),
}


@dataclasses.dataclass(frozen=True)
class Spellings:
    """What a front end makes of the keywords that its users know."""

    module: str
    ours: Mapping[str, str]
    """Our name for each that is honoured."""
    reasons: Mapping[str, str]
    """Why the others are refused. A key may hold several, with spaces between."""
    granted: Mapping[str, tuple[Any, ...]]
    """The values of those, besides None, that ask for what happens anyway."""

    def translated(self, target: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords for `target`. One of theirs that is None is left out."""
        parameters = inspect.signature(target).parameters
        taken = {name for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}
        refused = {name: why for names, why in self.reasons.items() for name in names.split()}
        options, spelt = dict[str, Any](), dict[str, str]()
        for name, value in given.items():
            ours = self.ours.get(name, name)
            if name in refused:
                if value is not None and not any(_is(value, x) for x in self.granted.get(name, ())):
                    raise TypeError(f"Leave out {name}: {refused[name]}.")
            elif ours not in taken:
                raise TypeError(
                    f"{self.module}.{target.__name__} has no argument {name!r}. Besides those in "
                    f"its signature it takes {', '.join(sorted(taken - refused.keys()))}."
                )
            elif value is not None:
                if spelt.setdefault(ours, name) != name:
                    raise TypeError(f"Pass {spelt[ours]} or {name}, not both: they mean the same.")
                check: _Check = _CHECKS.get(ours, checks.count)  # An error has their name.
                options[ours] = value if name == ours else check(name, value)
        return options


def num_chains(options: Mapping[str, Any], starts: Any) -> int:
    """As the `options` say, or else one for each item if the user's `starts` are a list."""
    default = len(starts) if isinstance(starts, list | tuple) else DEFAULT_CHAINS
    return checks.count("num_chains", options.get("num_chains", default))


def generator(seed: Any, name: str = "random_seed") -> np.random.Generator:
    """A generator for any seed that NumPy or PyMC takes, or for a JAX key."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31 - 1, size=4)
    if isinstance(seed, jax.Array) and not jnp.issubdtype(seed.dtype, jnp.integer):
        seed = jax.random.key_data(checks.key(seed))
    try:
        return np.random.default_rng(seed.tolist() if isinstance(seed, jax.Array) else seed)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a whole number from 0, a list of them, a NumPy generator, a JAX "
            f"key or None, but got {seed!r}."
        ) from error


def _is(value: Any, other: Any) -> bool:
    return isinstance(value, type(other)) and bool(value == other)
