"""A Stan model as a density on its unconstrained vector, and the variables that a draw stores."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from prlmc_jax.model.host import HostDensity
from prlmc_jax.model.layout import PyTree
from prlmc_jax.results.variables import Axis, Variables
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.stan import names, program

LOG_LIKELIHOOD = "log_lik"  # its name by convention

Keep = Callable[[dict[str, Array]], PyTree] | None


def density(built: program.Built, cores: int | None) -> HostDensity:
    """It has the Jacobian of the constraints, and lacks the constants that Stan drops."""
    model = built.model
    if not model.param_unc_num():
        raise ValueError(
            "The program has no parameters, so there is no posterior to sample. To simulate from "
            "its generated quantities, use Stan's fixed_param."
        )
    thread_safe = "STAN_THREADS=true" in model.model_info()
    if not thread_safe and cores not in (None, 1):
        checks.warn(
            "The model was built without threads, so it will use one core. Build it with "
            'make_args=["STAN_THREADS=true"].',
            UserWarning,
        )

    def value_and_grad(position: Array) -> tuple[float, Array | None]:
        try:
            return model.log_density_gradient(position)
        except RuntimeError:  # Stan rejects the point.
            return -np.inf, None

    return HostDensity(value_and_grad, thread_safe=thread_safe)


class Outputs:
    """The parameters, transformed parameters and generated quantities that are to be stored."""

    def __init__(self, built: program.Built, var_names: Sequence[str] | None) -> None:
        model = built.model
        every = names.places(model.param_names(include_tp=True, include_gq=True))
        self.places = {name: every[name] for name in _chosen(var_names, list(every))}
        last = max(where.max() for where in self.places.values())
        self._built, self._size = built, model.param_num(include_tp=True, include_gq=True)
        self._has_generated = bool(last >= model.param_num(include_tp=True))
        self._failure: str | None = None

    def __call__(self, position: Array) -> dict[str, Array]:
        flat = self._flat(position)
        return {name: flat[where] for name, where in self.places.items()}

    def variables(self, keep: Keep) -> Variables:
        """Messages count from 1, as Stan does. The axes have no names, so ArviZ counts from 0."""
        axes = {
            name: tuple(Axis(size, None, range(1, size + 1)) for size in where.shape)
            for name, where in self.places.items()
        }
        coordinates = names.coordinates(self._built.without_generated)
        return Variables(self, keep, axes, {}, _log_likelihood, coordinates=coordinates)

    def warn_of_failures(self, draws: PyTree) -> None:
        if self._failure and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(draws)):
            checks.warn(
                "The generated quantities failed at some draws, where they are NaN. That does not "
                f"affect the sampling. {program.quoted(self._failure)}",
                may_raise=False,
            )

    def _flat(self, position: Array) -> Array:
        """As in Stan, what cannot be computed is NaN.

        The random numbers follow from the position. So the run's seed fixes them, whichever thread
        draws them, and a resumed run needs no second stream.
        """
        model, without_generated = self._built
        if self._has_generated:
            rng = model.new_rng(zlib.crc32(position.tobytes()))
            try:
                return model.param_constrain(position, include_tp=True, include_gq=True, rng=rng)
            except RuntimeError as error:
                self._failure = str(error)
        try:
            known = without_generated.param_constrain(position, include_tp=True)
        except RuntimeError:  # No draw is here, but the point that gives the shapes may be.
            return np.full(self._size, np.nan)
        if not self._has_generated:
            return known
        return np.pad(known, (0, self._size - len(known)), constant_values=np.nan)


def _chosen(var_names: Any, known: list[str]) -> list[str]:
    if var_names is None:
        return known
    wanted = [var_names] if isinstance(var_names, str) else var_names
    if not np.iterable(wanted) or not (wanted := list(wanted)):
        raise ValueError(f"var_names must list some of {known}, but got {var_names!r}.")
    if unknown := [name for name in wanted if name not in known]:
        raise ValueError(f"var_names has {unknown}, but the program's variables are {known}.")
    return [name for name in known if name in wanted]


def _log_likelihood(draws: PyTree) -> Mapping[str, Array]:
    if not isinstance(draws, dict) or LOG_LIKELIHOOD not in draws:
        raise ValueError(f"The draws have no {LOG_LIKELIHOOD}. Add it as a generated quantity.")
    return {LOG_LIKELIHOOD: np.array(draws[LOG_LIKELIHOOD])}
