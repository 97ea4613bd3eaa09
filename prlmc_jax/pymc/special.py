"""Special functions that JAX lacks, or cannot differentiate as PyTensor does."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.gradient import NullTypeGradError
from pytensor.graph.fg import FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar import math
from pytensor.tensor.elemwise import Elemwise

from prlmc_jax.pymc import incomplete_beta

Function: TypeAlias = Callable[..., Any]

# JAX has no derivative of betainc in its first two arguments. The other two are converted to
# branches that overflow where they are not used, which makes JAX's derivative NaN.
_WITHOUT_DERIVATIVE = math.BetaInc, math.Softplus, math.Log1mexp
# By SciPy's names. PyTensor converts these only with TensorFlow Probability, or not at all, and
# only the later releases of JAX have them.
_IN_NEWER_JAX = "erfcinv", "erfcx", "ndtri_exp", "owens_t"
# JAX lacks these, or some of their domain or of their derivatives.
_IN_SCIPY = (
    *("betaincinv", "gammainccinv", "gammaincinv", "hyp2f1"),
    *("iv", "ive", "j0", "j1", "jv", "kve"),
)
# JAX copies a large argument of a callback on one of the threads that run programs. If callbacks
# occupy them all, as with devices=2 on two cores, they wait for ever. A small one needs none.
# An accelerator waits for the host at each callback, and so gets one piece.
_PIECE = 4096


def converted(op: Any, node: Any, convert: Callable[[Any], Function]) -> Function | None:
    """The scalar `op` as a function of arrays, or None if PyTensor's conversion will do.

    `convert` turns a graph, here that of a derivative, into a JAX function.
    """
    name, dtype = _name(op), node.outputs[0].type.dtype
    if name in _IN_NEWER_JAX and hasattr(jax.scipy.special, name):
        function: Function = getattr(jax.scipy.special, name)
        return function
    if name in _IN_NEWER_JAX + _IN_SCIPY:
        return _with_derivative(_on_host(getattr(scipy.special, name)), op, dtype, convert)
    if isinstance(op, _WITHOUT_DERIVATIVE):
        return _with_derivative(jax_funcify(op, node=node), op, dtype, convert)
    return None


def _name(op: Any) -> str:
    specification = getattr(op, "nfunc_spec", None)
    return str(specification[0]).removeprefix("scipy.special.") if specification else ""


def _with_derivative(
    function: Function, op: Any, dtype: str, convert: Callable[[Any], Function]
) -> Function:
    """`function`, with PyTensor's formulas for the derivatives of `op` where JAX can run them."""

    def slope(place: int, args: tuple[jax.Array, ...]) -> Any:
        if isinstance(op, math.BetaInc) and place < 2:
            return incomplete_beta.slope(place, *args)
        inputs = [pt.scalar(dtype=dtype) for _ in args]
        try:
            formula = convert(
                FunctionGraph(inputs, [pt.grad(Elemwise(op)(*inputs), inputs[place])])
            )
        except (NullTypeGradError, NotImplementedError):
            exact = getattr(scipy.special, _name(op))
            return _on_host(functools.partial(_difference, exact, place))(*args)
        return jnp.vectorize(formula)(*args)

    def along(args: tuple[jax.Array, ...], steps: tuple[Any, ...]) -> tuple[Any, Any]:
        changes = (
            slope(place, args).astype(dtype) * step
            for place, step in enumerate(steps)
            if not isinstance(step, jax.custom_derivatives.SymbolicZero)
        )
        return function(*args), sum(changes)

    wrapped = jax.custom_jvp(lambda *args: function(*args))
    wrapped.defjvp(along, symbolic_zeros=True)
    return lambda *args: wrapped(*jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in args)))


def _on_host(function: Function) -> Function:
    """An elementwise NumPy function, for JAX arrays of one shape and type. It runs in float64."""

    @jax.custom_batching.custom_vmap
    def call(*args: jax.Array) -> Any:
        shape, size, dtype = args[0].shape, args[0].size, args[0].dtype

        # The callback's thread may not have 64-bit types enabled, so the numbers travel as bytes.
        def evaluate(*raw: Any) -> np.ndarray:
            with np.errstate(all="ignore"):
                found = function(*(np.asarray(x).view(dtype).astype(np.float64) for x in raw))
                return np.asarray(found, dtype).view(np.uint8)

        def on_piece(piece: list[jax.Array]) -> Any:
            raw = [x.view(np.uint8) for x in piece]
            like = jax.ShapeDtypeStruct(raw[0].shape, np.uint8)
            return jax.pure_callback(evaluate, like, *raw).view(dtype)

        def in_pieces(count: int) -> Any:
            pieces = [jnp.resize(x, (count, size // count + 1)) for x in args]
            return jax.lax.map(on_piece, pieces).ravel()[:size].reshape(shape)

        return jax.lax.platform_dependent(
            cpu=lambda: in_pieces(size // _PIECE + 1), default=lambda: in_pieces(1)
        )

    @call.def_vmap
    def batched(size: int, are_batched: list[bool], *args: jax.Array) -> tuple[Any, bool]:
        return call(*jnp.broadcast_arrays(*args)), True

    return call


def _difference(function: Function, place: int, *args: np.ndarray) -> Any:
    """A central difference, for a derivative with no formula, such as that in a Bessel order.

    The step is relative, so that a positive argument stays positive. Its size balances rounding
    against truncation, and leaves about 9 digits.
    """
    step = 1e-5 * np.where(args[place] == 0, 1, np.abs(args[place]))
    above, below = (
        function(*args[:place], args[place] + change, *args[place + 1 :])
        for change in (step, -step)
    )
    return (above - below) / (2 * step)
