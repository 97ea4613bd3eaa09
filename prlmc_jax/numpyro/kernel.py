"""The tuned sampler as a kernel for NumPyro's `MCMC`."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import init_to_uniform
from numpyro.infer.mcmc import MCMCKernel

from prlmc_jax.driver import width
from prlmc_jax.driver.supply import Place, Supply
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.forward_mode import in_forward_mode
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.model import opened
from prlmc_jax.numpyro.model import Model, ModelFunctions, initialize
from prlmc_jax.runtime import checks, programs
from prlmc_jax.runtime.streams import key_data
from prlmc_jax.warmup.state import Choice, Plan


class KernelState(NamedTuple):
    """The fields up to `rounds` can be named in `extra_fields`."""

    z: PyTree
    potential_energy: Any
    diverging: Any
    step_size: Any
    accept_prob: Any
    rounds: Any
    rng_key: jax.Array
    place: Place
    shown: Any  # `z` as rows, and a checksum of the density, by which a change in either shows
    checksum: Any


class PRKLMC(MCMCKernel):  # type: ignore[misc]
    """The sampler behind `prlmc_jax.sample`, to use in place of `NUTS` in NumPyro's `MCMC`.

    It warms up and draws as `sample` does, many draws at a time, and each step of `MCMC` hands one
    of them out. Vectorized chains share one run, which is quickest; other chains each have theirs.

    `diverging` marks a draw that follows a divergence. It marks every draw if `sample` would warn
    of anything else, and once the density looks improper or the sampler gives up.

    Args:
        model: A NumPyro model. Discrete latent sites are summed out, which needs funsor.
        potential_fn: Minus the log density, in place of a model. Pass `init_params` to `run`.
        num_midpoints: If given, warm-up uses the Picard window, with so many for each chain.
        target_bias: The relative error in variance to aim for where there is no Metropolis step.
        max_rounds_per_draw: Give up after this many rounds without a draw, warm-up included.
        init_strategy: One of NumPyro's.
        exact: Whether the draws have a Metropolis step. By default they do, unless the log density
            is too coarse for one in 32 bits.
        forward_mode_differentiation: Take gradients in forward mode, as a `lax.while_loop` needs.

    Example:
        >>> import jax, numpyro, numpyro.distributions as dist
        >>> from numpyro.infer import MCMC
        >>> from prlmc_jax.numpyro import PRKLMC
        >>> def model():
        ...     numpyro.sample("rate", dist.Gamma(8.0, 2.0))
        >>> mcmc = MCMC(PRKLMC(model), num_warmup=500, num_samples=1000, progress_bar=False)
        >>> mcmc.run(jax.random.key(0))
        >>> round(float(mcmc.get_samples()["rate"].mean()))
        4
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(
        self,
        model: Model | None = None,
        potential_fn: Callable[[PyTree], jax.Array] | None = None,
        *,
        num_midpoints: int | None = None,
        target_bias: float = 0.02,
        max_rounds_per_draw: int = 10_000,
        init_strategy: Callable[..., Any] = init_to_uniform,
        exact: bool | None = None,
        forward_mode_differentiation: bool = False,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Pass either a model or a potential_fn, and not both.")
        given = potential_fn if model is None else model
        if not callable(given):
            raise TypeError(f"model or potential_fn must be a function, but got {given!r}.")
        self.model, self._potential_fn, self._init_strategy = model, potential_fn, init_strategy
        self._num_midpoints = None
        if num_midpoints is not None:
            self._num_midpoints = checks.count("num_midpoints", num_midpoints)
        self._target_bias = checks.positive("target_bias", target_bias)
        self._max_rounds = checks.count("max_rounds_per_draw", max_rounds_per_draw)
        self._exact = None if exact is None else checks.flag("exact", exact)
        self._forward = checks.flag("forward_mode_differentiation", forward_mode_differentiation)
        self._functions: ModelFunctions | None = None
        self._blocks: dict[bytes, Any] = {}

    @property
    def _sample_fn(self) -> Any:
        """While this is None, `MCMC` calls `init` even if it has a state from warm-up."""
        return self._functions and self.sample

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: PyTree | None = None,
        model_args: tuple[Any, ...] = (),
        model_kwargs: Mapping[str, Any] | None = None,
    ) -> KernelState:
        """The state before any draw. A batch of keys gives a batch of chains."""
        position = self._prepare(rng_key, init_params, model_args, model_kwargs or {})
        batch = _typed(rng_key).shape
        layout = Layout.of(position, len(batch))
        zero, rows = (
            np.zeros(batch, layout.dtype),
            layout.flatten(position).reshape(-1, layout.size),
        )
        fields = position, zero, zero > 0, zero, zero, np.zeros(batch, np.int32), rng_key
        return KernelState(*fields, Place.first(num_warmup), rows, np.uint32(0))

    def sample(
        self,
        state: KernelState,
        model_args: tuple[Any, ...],
        model_kwargs: Mapping[str, Any] | None,
    ) -> KernelState:
        """Advance to the next draw."""
        keys = _typed(state.rng_key)
        layout = Layout.of(state.z, keys.ndim)
        if self._functions is None:
            raise RuntimeError("The kernel has not seen its model yet. Call init before sample.")
        logdensity_fn = self._functions.logdensity_fn(model_args, model_kwargs or {})
        choice, count = Choice.of(self._exact, layout.dtype), math.prod(keys.shape)
        plan = Plan.of(width.split(None, count, self._num_midpoints), choice, self._num_midpoints)
        with opened(logdensity_fn, layout, (), None, Batching()) as model:
            width.require_room(model, plan.width)
            rows = layout.flatten(state.z).reshape(count, -1)
            checksum = programs.checksum(model.potential)
            is_stale = (rows != state.shown).any() | (checksum != state.checksum)
            supply = Supply(self._blocks, model, plan, self._target_bias, self._max_rounds)
            key = key_data(keys.reshape(-1)[0])
            place, draw, rounds = supply.next(state.place, key, rows, is_stale)
            # A leaf of a narrower type is rounded, which must not pass for a change.
            shown = layout.join(layout.split(draw.position))
        draw = jax.tree.map(lambda part: part.reshape(keys.shape + part.shape[1:]), draw)
        fields = layout.unflatten(draw.position), -draw.logdensity, *draw[2:]
        rounds = jnp.broadcast_to(rounds, keys.shape)
        return KernelState._make([*fields, rounds, state.rng_key, place, shown, checksum])

    def postprocess_fn(
        self, model_args: tuple[Any, ...], model_kwargs: Mapping[str, Any] | None
    ) -> Callable[[PyTree], PyTree]:
        """The map from a position to the constrained and deterministic sites."""
        if self._functions is None:
            return _unchanged
        return self._functions.constrain(*model_args, **(model_kwargs or {}))

    def get_diagnostics_str(self, state: KernelState) -> str:
        """The text beside NumPyro's progress bar."""
        return f"{state.rounds} rounds, step size {state.step_size:.2e}"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_functions": None, "_blocks": {}}

    def _prepare(
        self,
        key: jax.Array,
        init_params: PyTree | None,
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
    ) -> PyTree:
        """Set the model's functions, and return the unconstrained start."""
        if self.model is None:
            if init_params is None:
                raise ValueError("A potential_fn needs a start. Pass init_params to MCMC.run.")
            potential_fn: Any = self._potential_fn
            potential_fn = in_forward_mode(potential_fn) if self._forward else potential_fn
            self._functions = ModelFunctions(
                lambda *_, **__: potential_fn, lambda *_, **__: _unchanged
            )
            return jax.tree.map(jnp.asarray, as_position(init_params))
        position, self._functions = initialize(
            _typed(key),
            self.model,
            self._init_strategy,
            args,
            kwargs,
            forward_mode_differentiation=self._forward,
        )
        if init_params is not None:
            given = getattr(init_params, "z", init_params)  # NumPyro also allows a ParamInfo.
            found, wanted = (jax.tree.map(jnp.shape, sites) for sites in (given, position))
            if found != wanted:
                raise ValueError(
                    f"init_params has the shapes {found}, but the model's latent sites need "
                    f"{wanted}, on the unconstrained scale. To set only some of them, pass "
                    "init_strategy=init_to_value(values=...)."
                )
            position = given
        return jax.tree.map(jnp.asarray, as_position(position))


def _typed(keys: jax.Array) -> jax.Array:
    is_typed = jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)
    return keys if is_typed else jax.random.wrap_key_data(keys)


def _unchanged(position: PyTree) -> PyTree:
    return position
