"""The tuned sampler as a kernel for NumPyro's `MCMC`."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpyro.infer import init_to_uniform
from numpyro.infer.mcmc import MCMCKernel

from prlmc_jax.driver import stepping
from prlmc_jax.driver.width import require_room
from prlmc_jax.model.forward_mode import in_forward_mode
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.potential import potential_of
from prlmc_jax.numpyro.model import Model, ModelFunctions, initialize
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.arrays import Array, own_rules
from prlmc_jax.runtime.streams import key_data
from prlmc_jax.sampler.setup import Choice
from prlmc_jax.sampler.snapshot import MOST_ROUNDS


class KernelState(NamedTuple):
    """The fields up to `rounds` can be named in `extra_fields`."""

    z: PyTree
    potential_energy: Any
    diverging: Any
    step_size: Any
    accept_prob: Any
    rounds: Any
    rng_key: jax.Array
    stepper: stepping.Stepper


class PRKLMC(MCMCKernel):  # type: ignore[misc]
    """The sampler behind `prlmc_jax.sample`, to use in place of `NUTS` in NumPyro's `MCMC`.

    Each step of `MCMC` is one draw. Before the first, the sampler warms up for as long as it
    needs, and tunes itself on `num_warmup` draws of its own, or on 2,000 in all if that is more.
    Vectorized chains share one tuning, which is quickest; other chains each find their own.

    `diverging` marks a draw that follows a divergence. It marks every draw while the tuning has
    not settled, a chain is frozen, or unadjusted draws seem biased far above `target_bias`, and
    once the density looks improper or the sampler gives up.

    Args:
        model: A NumPyro model. Discrete latent sites are summed out, which needs funsor.
        potential_fn: Minus the log density, in place of a model. Pass `init_params` to `run`.
        num_midpoints: Gradients for each chain in a round of warm-up or of unadjusted draws.
        target_bias: The relative error in variance to aim for in those rounds.
        max_rounds_per_draw: Give up after this many rounds without a draw, warm-up included.
        init_strategy: One of NumPyro's.
        exact: Whether the draws have a Metropolis step, which takes one gradient for each chain.
            By default they do, unless the log density is too coarse for one in 32 bits.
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
        num_midpoints: int = 8,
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
        self._num_midpoints = checks.count("num_midpoints", num_midpoints)
        self._target_bias = checks.positive("target_bias", target_bias)
        max_rounds = checks.count("max_rounds_per_draw", max_rounds_per_draw)
        self._max_rounds = min(max_rounds, MOST_ROUNDS)
        self._exact = None if exact is None else checks.flag("exact", exact)
        self._forward = checks.flag("forward_mode_differentiation", forward_mode_differentiation)
        self._functions: ModelFunctions | None = None
        self._tuned: stepping.Tuned | None = None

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
        """The tuned state, before any draw. A batch of keys gives a batch of chains."""
        position = self._prepare(rng_key, init_params, model_args, model_kwargs or {})
        batch = _typed(rng_key).shape
        layout = Layout.of(position, len(batch))
        plan = stepping.Plan(
            math.prod(batch), self._num_midpoints, Choice.of(self._exact, layout.dtype)
        )
        require_room(plan.setup(), layout)
        potential = self._potential(layout, model_args, model_kwargs)
        with own_rules():
            starts = layout.flatten(position).reshape(-1, layout.size)
            options = self._target_bias, num_warmup, self._max_rounds
            stepper, self._tuned = stepping.begin(
                potential, plan, _shared_key(rng_key), starts, *options
            )
        zero = np.zeros(batch, layout.dtype)
        no, rounds = np.zeros(batch, bool), np.zeros(batch, np.int32)
        return KernelState(position, zero, no, zero, zero, rounds, rng_key, stepper)

    def sample(
        self,
        state: KernelState,
        model_args: tuple[Any, ...],
        model_kwargs: Mapping[str, Any] | None,
    ) -> KernelState:
        """Advance to the next draw."""
        keys = _typed(state.rng_key)
        layout = Layout.of(state.z, keys.ndim)
        potential = self._potential(layout, model_args, model_kwargs)
        with own_rules():
            positions = layout.flatten(state.z).reshape(-1, layout.size)
            stepper, draw = stepping.next_draw(
                potential, state.stepper, _shared_key(keys), positions, self._tuned
            )
            # A leaf of a narrower type is rounded, which must not pass for a change.
            stepper = stepper._replace(shown=layout.join(layout.split(draw.position)))
        draw = jax.tree.map(lambda part: part.reshape(keys.shape + part.shape[1:]), draw)
        return KernelState(
            z=layout.unflatten(draw.position),
            potential_energy=-draw.logdensity,
            diverging=draw.diverging,
            step_size=draw.step_size,
            accept_prob=draw.acceptance,
            rounds=jnp.broadcast_to(stepper.run.rounds, keys.shape),
            rng_key=state.rng_key,  # Each round folds its own number into the key.
            stepper=stepper,
        )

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
        return {**self.__dict__, "_functions": None, "_tuned": None}

    def _potential(
        self, layout: Layout, args: tuple[Any, ...], kwargs: Mapping[str, Any] | None
    ) -> Partial:
        if self._functions is None:
            raise RuntimeError("The kernel has not seen its model yet. Call init before sample.")
        return potential_of(self._functions.logdensity_fn(args, kwargs or {}), layout)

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
            num_midpoints=self._num_midpoints,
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


def _shared_key(keys: jax.Array) -> Array:
    """The data of the first chain's key, which serves all that are vectorized."""
    return key_data(_typed(keys).reshape(-1)[0])


def _typed(keys: jax.Array) -> jax.Array:
    is_typed = jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)
    return keys if is_typed else jax.random.wrap_key_data(keys)


def _unchanged(position: PyTree) -> PyTree:
    return position
