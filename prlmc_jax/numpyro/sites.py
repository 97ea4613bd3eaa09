"""Find a NumPyro model's sites and their shapes, with no arithmetic and no compiling."""

import enum
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.util import initialize_model
from numpyro.primitives import Messenger

from prlmc_jax.model import tracing
from prlmc_jax.runtime import checks, programs

Model: TypeAlias = Callable[..., Any]
Trace: TypeAlias = Mapping[str, Mapping[str, Any]]


class Kind(enum.Enum):
    LATENT = enum.auto()
    DISCRETE = enum.auto()
    OBSERVED = enum.auto()
    FACTOR = enum.auto()
    DETERMINISTIC = enum.auto()


class Site(NamedTuple):
    kind: Kind
    shape: tuple[int, ...]
    event_dim: int | None
    """Unknown for a deterministic site."""
    plates: tuple[Any, ...]
    """Each has a `name`, a `size` and a negative `dim`."""
    data: np.ndarray | None
    """A copy of the observed value, unless the model computes it with JAX."""
    is_improper: bool = False
    laws: tuple[type, ...] = ()
    """The class of its distribution, and then those of any that it is made of."""
    support: type | None = None
    """The class of the constraint on each event."""
    is_in_scan: bool = False


class Sites(NamedTuple):
    model: Model
    by_name: dict[str, Site]
    unconstrained: dict[str, jax.ShapeDtypeStruct]

    def of_kind(self, kind: Kind) -> list[str]:
        return [name for name, site in self.by_name.items() if site.kind == kind]


class FixedKey(Messenger):  # type: ignore[misc]
    """Answer `numpyro.prng_key`, as a network's module calls it, but seed no sample or plate."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)


def sites_of(model: Model, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Sites:
    """The model's sites, after NumPyro's own checks of it."""
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, but got {model!r}.")
    if isinstance(model, getattr(sys.modules.get("numpyro.contrib.funsor"), "enum", ())):
        model = model.fn  # type: ignore[attr-defined]  # We enumerate it again, where we need to.
    found = Sites(model, {}, {})

    def look() -> None:
        key = jax.random.key(0)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Continuous inference poorly handles circular")
                info = initialize_model(
                    key, model, model_args=args, model_kwargs=kwargs, validate_grad=False
                )
        except ImportError as error:
            if "funsor" not in str(error):
                raise
            found.by_name.update(_sites(any_trace(model, args, kwargs)))
            discrete = found.of_kind(Kind.DISCRETE)
            raise ImportError(
                f"The latent sites {discrete} are discrete, so they have no gradient. To have "
                "NumPyro sum them out, run: pip install funsor. Or sum them out in the model, as "
                "MixtureSameFamily does."
            ) from error
        found.by_name.update(_sites(info.model_trace))
        for name, value in info.param_info.z.items():
            found.unconstrained[name] = jax.ShapeDtypeStruct(value.shape, value.dtype)
        any_trace(handlers.reparam(model, config=note_scan), args, kwargs)

    def note_scan(message: Mapping[str, Any]) -> None:
        """A latent site in a `scan` has its values before any handler sees it."""
        name = message["name"]
        if name in found.by_name and message["value"] is not None and not message["is_observed"]:
            found.by_name[name] = found.by_name[name]._replace(is_in_scan=True)

    tracing.lift(look)
    if not found.unconstrained:
        raise ValueError(
            "The model has no continuous latent site, so there is nothing to sample. It needs a "
            "numpyro.sample call with a continuous distribution and no obs."
        )
    return found


def any_trace(
    model: Model,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    key: jax.Array | int = 0,
    init_strategy: Callable[..., Any] = init_to_uniform,
) -> Trace:
    """One run of the model, with latent values from `init_strategy`."""
    started = handlers.substitute(handlers.seed(model, key), substitute_fn=init_strategy)
    trace: Trace = handlers.trace(started).get_trace(*args, **kwargs)
    return trace


def read(
    reader: Callable[[Trace], Any], model: Model, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> Any:
    """`reader(any_trace(...))`, computed by a program that later calls share."""
    staged = tracing.stage(lambda: reader(any_trace(model, args, kwargs)))
    return programs.call(_output, staged)


def unbatched(law: Any) -> Any:
    """The distribution without its `expand` and `to_event`."""
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    return law


def _output(staged: Callable[[], Any]) -> Any:
    return staged()


def _sites(trace: Trace) -> dict[str, Site]:
    return {
        name: _site(site)
        for name, site in trace.items()
        if site["type"] in ("sample", "deterministic")
    }


def _site(site: Mapping[str, Any]) -> Site:
    value, plates = site["value"], tuple(site.get("cond_indep_stack", ()))
    if site["type"] == "deterministic":  # Its value may be any pytree.
        return Site(Kind.DETERMINISTIC, getattr(value, "shape", ()), None, plates, None)
    if site["is_observed"]:
        kind = Kind.FACTOR if site["infer"].get("is_auxiliary") else Kind.OBSERVED
    else:
        kind = Kind.DISCRETE if site["fn"].support.is_discrete else Kind.LATENT
    data = np.array(value) if kind == Kind.OBSERVED and not checks.is_traced(value) else None
    found = Site(kind, jnp.shape(value), site["fn"].event_dim, plates, data)
    if kind != Kind.LATENT:
        return found
    laws, support = list(_laws(site["fn"])), site["fn"].support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    return found._replace(
        is_improper=any(map(_is_flat, laws)), laws=tuple(map(type, laws)), support=type(support)
    )


def _laws(law: Any) -> Iterator[Any]:
    """The distribution, and those that it is made of, such as a base or a mixture's components."""

    def is_part(item: Any) -> bool:
        return item is not law and isinstance(item, dist.Distribution)

    law = unbatched(law)
    yield law
    for part in filter(is_part, jax.tree.leaves(law, is_leaf=is_part)):
        yield from _laws(part)


def _is_flat(law: Any) -> bool:
    """Whether it is an `ImproperUniform`, or is switched off by `mask(False)`."""
    if isinstance(law, dist.MaskedDistribution):
        program = jax.make_jaxpr(law.log_prob)(jnp.zeros(law.shape())).jaxpr
        return not any(each is program.invars[0] for step in program.eqns for each in step.invars)
    return isinstance(law, dist.ImproperUniform)
