"""Seconds to an ESS of 1,000, with all warm-up, beside NumPyro's NUTS with vectorised chains."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

import prlmc_jax.numpyro
from benchmarks.accelerator import models
from benchmarks.accelerator.sizes import Sizes
from benchmarks.race import tables
from prlmc_jax.results.convergence import by_columns, ess_of_moments

ESS, WARMUP, BLOCK = 1000, 200, 5
MOST_ROUNDS, DRAWS_OF_A_FIT = 3000, 128
LEGEND = """\
NUTS has 200 steps of warm-up, and a dense mass matrix on the first two models and under vmap. Its
checks of the ESS are off the clock. Where it ran out of time, ~ marks seconds scaled from the ESS
that it had reached, and > a run that had no ESS yet. Our fits under vmap take a fixed number of
draws, and are scaled likewise. Their ESS is that of the median fit. Our other runs have > if they
were cut short, or warned.
"""


class Timing(NamedTuple):
    compiling: float
    seconds: float
    mark: str

    def cells(self) -> list[str]:
        first, later = self.compiling + self.seconds, self.seconds
        return [self.mark + tables.number(first), self.mark + tables.number(later)]


def smallest_ess(draws: Any) -> float:
    """The median over fits of the smallest ESS, for leaves with axes (fit, chain, draw, ...)."""
    leaves = [np.reshape(leaf, (*leaf.shape[:3], -1)) for leaf in jax.tree.leaves(draws)]
    fits = np.concatenate(leaves, axis=3)[:20]
    return float(np.median([by_columns(ess_of_moments, fit).min() for fit in fits]))


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(call(*arguments)), time.perf_counter() - began


def ours(model: Callable[..., None], data: tuple[jax.Array, ...], seconds: float) -> Timing:
    """The later call has another key, and so may learn other maps. It needs a sound first one."""
    limits = {"target_ess": ESS, "max_rounds": MOST_ROUNDS, "max_seconds": seconds}
    call = functools.partial(prlmc_jax.numpyro.sample, args=data, progress=False, **limits)
    result, first = timed(call, jax.random.key(0), model)
    if result.warnings():
        return Timing(0, first, ">")
    result, later = timed(call, jax.random.key(1), model)
    return Timing(first - later, later, ">" * bool(result.warnings()))


def ours_under_vmap(model: Callable[..., None], data: tuple[jax.Array, ...]) -> Timing:
    def fit(key: jax.Array, *data: jax.Array) -> Any:
        limits = {"num_draws": DRAWS_OF_A_FIT, "max_rounds": MOST_ROUNDS}
        return prlmc_jax.numpyro.sample(key, model, args=data, **limits).draws

    keys, fits = jax.random.split(jax.random.key(0), len(data[0])), jax.jit(jax.vmap(fit))
    (_, first), (draws, later) = timed(fits, keys, *data), timed(fits, keys, *data)
    return scaled(first - later, 0, later, smallest_ess(draws))


def scaled(compiling: float, warming: float, drawing: float, ess: float) -> Timing:
    """The time for which these draws would have to go on. Constant or NaN draws have no ESS."""
    if not ess > 0:
        return Timing(compiling, warming + drawing, ">")
    return Timing(compiling, warming + drawing * max(ESS / ess, 1), "~" * (ess < ESS))


def nuts(
    model: Callable[..., None], data: Any, chains: int, is_dense: bool, seconds: float
) -> Timing:
    """One fit for each item along the data's first axis. It runs in blocks, to stop in time."""
    began = time.perf_counter()
    one = jax.tree.map(lambda part: part[0], data)
    info = initialize_model(jax.random.key(0), model, dynamic_args=True, model_args=one)
    init, step = hmc(potential_fn_gen=info.potential_fn, algo="NUTS")

    def begin(key: jax.Array, data: Any) -> Any:
        first, second = jax.random.split(key)
        flat, unravel = jax.flatten_util.ravel_pytree(info.param_info.z)
        start = unravel(jax.random.uniform(first, flat.shape, flat.dtype, -2, 2))
        return init(start, WARMUP, dense_mass=is_dense, model_args=data, rng_key=second)

    def block(state: Any, data: Any) -> Any:
        def one_step(state: Any, _: None) -> Any:
            state = step(state, model_args=data)
            return state, info.postprocess_fn(*data)(state.z)

        return jax.lax.scan(one_step, state, length=BLOCK)

    def batched(fn: Callable[..., Any]) -> Any:
        return jax.jit(jax.vmap(jax.vmap(fn, (0, None))))

    state = batched(begin)(jax.random.split(jax.random.key(0), (len(data[0]), chains)), data)
    advance = batched(block).lower(state, data).compile()
    compiling, warming, drawing, ess, blocks = time.perf_counter() - began, 0.0, 0.0, 0.0, []
    for _ in range(WARMUP // BLOCK):
        (state, _), taken = timed(advance, state, data)
        if (warming := warming + taken) > seconds:
            return Timing(compiling, warming, ">")
    while not ess >= ESS and (warming + drawing < seconds or not blocks):
        for _ in range(max(2, len(blocks) // 8)):
            (state, draws), taken = timed(advance, state, data)
            drawing += taken
            blocks.append(jax.device_get(draws))
        ess = smallest_ess(jax.tree.map(lambda *parts: np.concatenate(parts, axis=2), *blocks))
    return scaled(compiling, warming, drawing, ess)


def heading(_: Sizes) -> str:
    header = ["ours, first call", "later", "NUTS, first call", "later", "NUTS over ours, later"]
    return f"{LEGEND}\n{tables.table(['seconds, in 32 bits', *header], [])}"


def rows(sizes: Sizes) -> dict[str, Callable[[float], list[str]]]:
    side = math.isqrt(sizes.days)
    singles = {
        "eight schools": (models.schools, models.schools_data),
        f"logistic, {sizes.rows:,} rows": (models.logistic, models.logistic_data, sizes.rows),
        f"multilevel, {sizes.groups:,} groups": (
            models.multilevel,
            models.multilevel_data,
            sizes.groups,
        ),
    }
    if sizes.days:
        name = f"volatility, {sizes.days:,} days"
        singles[name] = models.volatility, models.volatility_data, sizes.days
        name = f"counts, {side} by {side}"
        singles[name] = models.counts_on_a_map, models.counts_on_a_map_data, side
    found = {name: functools.partial(_single, sizes, case) for name, case in singles.items()}
    if sizes.fits:
        found[f"{sizes.fits:,} regressions under vmap"] = functools.partial(_many, sizes)
    return found


def _single(sizes: Sizes, case: tuple[Any, ...], seconds: float) -> list[str]:
    model, simulate, *size = case
    data, is_dense = jax.device_put(simulate(*size)), model in (models.schools, models.logistic)
    alone, limit = tuple(jnp.expand_dims(x, 0) for x in data), min(sizes.nuts_seconds, seconds)
    return _cells(
        ours(model, data, seconds), nuts(model, alone, sizes.nuts_chains, is_dense, limit)
    )


def _many(sizes: Sizes, seconds: float) -> list[str]:
    data = jax.device_put(models.regressions_data(sizes.fits))
    we = ours_under_vmap(models.regression, data)
    return _cells(we, nuts(models.regression, data, 4, True, min(sizes.nuts_seconds, seconds)))


def _cells(we: Timing, they: Timing) -> list[str]:
    ratio = "" if we.mark == ">" else they.mark + tables.number(they.seconds / we.seconds)
    return [*we.cells(), *they.cells(), ratio]
