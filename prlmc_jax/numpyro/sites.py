"""Find a NumPyro model's sites and their shapes, with no arithmetic and no compiling."""

import enum
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import ImproperUniform, MaskedDistribution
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
    found = Sites(model, {}, {})

    def look() -> None:
        key = jax.random.key(0)
        try:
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
    is_improper = kind == Kind.LATENT and _is_flat(site["fn"], value)
    return Site(kind, jnp.shape(value), site["fn"].event_dim, plates, data, is_improper)


def _is_flat(law: Any, value: jax.Array) -> bool:
    """Whether it is an `ImproperUniform`, or is switched off by `mask(False)`, however wrapped."""
    if isinstance(law, MaskedDistribution):
        program = jax.make_jaxpr(law.log_prob)(value).jaxpr
        if not any(each is program.invars[0] for step in program.eqns for each in step.invars):
            return True
    inner = getattr(law, "base_dist", None)
    return isinstance(law, ImproperUniform) or (inner is not None and _is_flat(inner, value))
