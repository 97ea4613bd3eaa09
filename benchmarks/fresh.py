"""Make a call in a new process, which has compiled nothing and holds no memory yet."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def call(fn: Callable[..., Any], *arguments: Any, bits: int | None = None) -> Any:
    """`bits` sets JAX's default floating type there."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin, (bits,)) as pool:
        return pool.submit(fn, *arguments).result()


def _begin(bits: int | None) -> None:
    if bits is not None:
        jax.config.update("jax_enable_x64", bits == 64)
