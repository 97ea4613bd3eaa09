"""A PyTensor graph as a JAX function, one operation at a time.

Most operations take PyTensor's own conversion. The exceptions are made here and are not registered
with PyTensor, where they would change every other JAX graph in the process.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions import multivariate
from pymc.distributions.dist_math import SplineWrapper
from pytensor.compile import get_mode
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import node_rewriter, out2in
from pytensor.link.jax.dispatch import jax_funcify, jax_typify
from pytensor.link.jax.ops import JAXOp
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from prlmc_jax.pymc import failures, special, zeros
from prlmc_jax.pymc.failures import is_real
from prlmc_jax.pymc.special import Function

# Their derivatives only select or add, so they cannot turn a zero into a NaN.
_LINEAR = ps.Add, ps.Sub, ps.Neg, ps.Switch, ps.Second, ps.Cast, ps.Identity
_KINKED = ps.Clip, ps.Abs, type(ps.maximum), type(ps.minimum)


@dataclasses.dataclass(frozen=True)
class Converter:
    """Its functions return a graph's or a node's one output bare, and several as a sequence."""

    check_bounds: bool  # whether a parameter outside its domain gives minus infinity, as in PyMC
    absorbs_zeros: bool  # whether gradients follow the chain rule of `zeros`
    is_inner: bool = False  # whether the graph is inside an operation, as a loop's body is

    def rewritten(self, graph: Any) -> Any:
        """Simplify and stabilise `graph` in place, as PyTensor does before it compiles for JAX."""
        check = "check_parameter_to_ninf_switch" if self.check_bounds else "remove_check_parameter"
        # Fused or lazy operations would hide their parts, and inner graphs get their turn later.
        skipped = "fusion", "introduce_lazy_ifelse", "compile_inner_graph"
        get_mode("JAX").including(f"local_{check}").excluding(*skipped).optimizer.rewrite(graph)
        out2in(node_rewriter([CheckAndRaise])(self._without_assertion)).rewrite(graph)
        return graph

    def graph(self, graph: Any) -> Function:
        nodes = graph.toposort()
        steps = [(node, self._node(node), failures.flagger(node, self.is_inner)) for node in nodes]
        constants = {x: jax_typify(x.data) for x in graph.variables if isinstance(x, Constant)}

        def run(*args: Any) -> Any:
            values = constants | dict(zip(graph.inputs, args, strict=True))
            flags: dict[Any, Any] = dict.fromkeys(values, True)
            for node, function, flagger in steps:
                inputs = [values[each] for each in node.inputs]
                found = function(*inputs)
                outputs = found if len(node.outputs) > 1 else [found]
                values.update(zip(node.outputs, outputs, strict=True))
                flag = flagger(inputs, [flags[each] for each in node.inputs], outputs)
                flags.update(dict.fromkeys(node.outputs, flag))
            results = tuple(failures.marked(values[each], flags[each]) for each in graph.outputs)
            return results[0] if len(results) == 1 else results

        return run

    def _node(self, node: Any) -> Function:
        op = node.op
        function: Function = self._own(node) or jax_funcify(op, node=node)
        if len(node.outputs) == 1 and _is_count(node.outputs[0]):
            return functools.partial(_now_if_known, function)
        if not (self.absorbs_zeros and len(node.outputs) == 1 and is_real(node.outputs[0])):
            return function
        if isinstance(op, Elemwise) and isinstance(op.scalar_op, _KINKED):
            return lambda *args: zeros.elementwise(function)(*map(_computed_once, args))
        if isinstance(op, Elemwise) and not isinstance(op.scalar_op, _LINEAR):
            return zeros.elementwise(function)
        if isinstance(op, CAReduce) and not isinstance(op.scalar_op, _LINEAR):
            every = range(node.inputs[0].ndim)
            return zeros.reduction(function, tuple(every if op.axis is None else op.axis))
        return function

    def _own(self, node: Any) -> Function | None:
        """Our conversion of `node`, or None if PyTensor's will do."""
        op = node.op
        if isinstance(op, Elemwise | ps.ScalarOp):
            plain = dataclasses.replace(self, absorbs_zeros=False)
            return special.converted(getattr(op, "scalar_op", op), node, plain.graph)
        if isinstance(op, Blockwise):
            core = self._own(_core_node(node))
            return core and jnp.vectorize(core, signature=op.signature)
        if isinstance(op, Scan):
            return _scan(node, self._inner(op))
        if jax_funcify.dispatch(type(op)) is jax_funcify.dispatch(OpFromGraph):
            return self._inner(op)
        if isinstance(op, CheckAndRaise) and not _fails(node):
            return lambda value, *_: value
        if type(op).__name__ == "Eigh" and len(node.inputs) == 1:  # Its module varies by release.
            return _scaled_eigh(jax_funcify(op, node=node))
        if isinstance(op, SplineWrapper):
            return _polyline(op.spline)
        if isinstance(op, getattr(multivariate, "PosDefMatrix", ())):
            return lambda matrix: jnp.isfinite(jnp.linalg.cholesky(matrix)).all()
        return None

    def _inner(self, op: Any) -> Function:
        """The user's model shares the operation, so a copy of its graph is rewritten."""
        copy = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph.clone()
        inner = dataclasses.replace(self, is_inner=True)
        return inner.graph(inner.rewritten(copy))

    def _without_assertion(self, _: Any, node: Any) -> list[Any] | None:
        """An assertion stays if `failures` must watch it, or if it is known to fail, to raise."""
        value, *conditions = node.inputs
        return None if _fails(node) or failures.may_move(conditions, self.is_inner) else [value]


class _Call(JAXOp):  # type: ignore[misc]
    """A JAX function as an operation. `jit` is left out, since it would hide the constants."""

    def perform_jax(self, *inputs: Any) -> Any:
        return self.jax_func(*inputs)


def _scan(node: Any, body: Function) -> Function:
    """PyTensor's conversion of a scan, around our conversion of its body."""
    inputs = [each.type() for each in node.op.inner_inputs]
    kinds = [each.type for each in node.op.inner_outputs]
    outputs = _Call([each.type for each in inputs], kinds, body)(*inputs, return_list=True)
    function: Function = jax_funcify(Scan(inputs, outputs, node.op.info, mode="JAX"), node=node)
    return function


def _is_count(variable: Any) -> bool:
    return not is_real(variable) and getattr(variable.type, "ndim", None) == 0


def _now_if_known(function: Function, *args: Any) -> Any:
    """Arithmetic on shapes must give numbers and not tracers, since it may set another shape."""
    if any(isinstance(arg, jax.core.Tracer) for arg in args):
        return function(*args)
    with jax.ensure_compile_time_eval():
        return function(*args)


def _computed_once(value: Any) -> Any:
    """The same value, but every part of the gradient sees it with the same rounding.

    XLA repeats cheap arithmetic wherever its result is used, with or without fused multiply-adds.
    A Gaussian process clips the squared distance x² - 2xx + x² at zero, so on the diagonal those
    copies fall on both sides of the kink, and huge terms of the gradient no longer cancel. XLA
    does not repeat a division, and the barrier keeps it from removing this one.
    """
    if not isinstance(value, jax.core.Tracer) or not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return value / jax.lax.optimization_barrier(jnp.ones((), value.dtype))


def _scaled_eigh(function: Function) -> Function:
    """JAX's derivative adds 1 to an eigenvalue and subtracts it again, so fails for large ones."""

    def scaled(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        scale = jax.lax.stop_gradient(jnp.abs(matrix).max(initial=1))
        values, vectors = function(matrix / scale)
        return values * scale, vectors

    return scaled


def _polyline(spline: Any) -> Function | None:
    """The density of `pm.Interpolated`: straight lines between knots, and zero outside them."""
    knots, heights = spline.get_knots(), spline.get_coeffs()
    if len(knots) != len(heights) or spline.ext != 1:  # It is curved, or not zero outside.
        return None
    return lambda x: jnp.interp(x, knots, heights, left=0, right=0)


def _core_node(node: Any) -> Any:
    """What a `Blockwise` node does to one item of its batch."""
    inputs = [
        pt.tensor(dtype=each.dtype, shape=each.type.shape[each.ndim - len(axes) :])
        for each, axes in zip(node.inputs, node.op.inputs_sig, strict=True)
    ]
    return node.op.core_op.make_node(*inputs)


def _fails(assertion: Any) -> bool:
    return any(not np.all(getattr(condition, "data", True)) for condition in assertion.inputs[1:])
