"""A PyTensor graph as a JAX function, one operation at a time.

Most operations take PyTensor's own conversion. The exceptions are made here and are not registered
with PyTensor, where they would change every other JAX graph in the process.
"""

import dataclasses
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
from pytensor.graph.traversal import walk
from pytensor.link.jax.dispatch import jax_funcify, jax_typify
from pytensor.link.jax.ops import JAXOp
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor import subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from prlmc_jax.pymc import special, zeros
from prlmc_jax.pymc.special import Function

# Their derivatives only select or add, so they cannot turn a zero into a NaN.
_LINEAR = ps.Add, ps.Sub, ps.Neg, ps.Switch, ps.Second, ps.Cast, ps.Identity
_KINKED = ps.Clip, ps.Abs, type(ps.maximum), type(ps.minimum)
_READS = tuple(
    getattr(subtensor, name)
    for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    if hasattr(subtensor, name)
)


@dataclasses.dataclass(frozen=True)
class Converter:
    """Its functions return a graph's or a node's one output bare, and several as a sequence."""

    check_bounds: bool  # whether a parameter outside its domain gives minus infinity, as in PyMC
    absorbs_zeros: bool  # whether gradients follow the chain rule of `zeros`

    def rewritten(self, graph: Any) -> Any:
        """Simplify and stabilise `graph` in place, as PyTensor does before it compiles for JAX."""
        check = "check_parameter_to_ninf_switch" if self.check_bounds else "remove_check_parameter"
        # Fused or lazy operations would hide their parts, and inner graphs get their turn later.
        skipped = "fusion", "introduce_lazy_ifelse", "compile_inner_graph"
        get_mode("JAX").including(f"local_{check}").excluding(*skipped).optimizer.rewrite(graph)
        out2in(node_rewriter([CheckAndRaise])(_without_assertion)).rewrite(graph)
        return graph

    def graph(self, graph: Any) -> Function:
        steps = [(node, self._node(node)) for node in graph.toposort()]
        constants = {x: jax_typify(x.data) for x in graph.variables if isinstance(x, Constant)}

        def run(*args: Any) -> Any:
            values = constants | dict(zip(graph.inputs, args, strict=True))
            for node, function in steps:
                found = function(*(values[each] for each in node.inputs))
                outputs = found if len(node.outputs) > 1 else [found]
                values.update(zip(node.outputs, outputs, strict=True))
            results = tuple(values[each] for each in graph.outputs)
            return results[0] if len(results) == 1 else results

        return run

    def _node(self, node: Any) -> Function:
        op = node.op
        function: Function = self._own(node) or jax_funcify(op, node=node)
        if not (self.absorbs_zeros and len(node.outputs) == 1 and _is_real(node.outputs[0])):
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
        if isinstance(op, _READS) and _depend_on_reals(node.inputs[1:]):
            return _read_or_nan(op)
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
        return self.graph(self.rewritten(copy))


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


def _read_or_nan(op: Any) -> Function:
    """An index that moves with the parameters may leave its range after the start was checked.

    JAX would then read the nearest element. A NaN keeps the chains out of that region instead.
    """

    def read(array: Any, *inputs: Any) -> Any:
        indices = subtensor.indices_from_subtensor(inputs, getattr(op, "idx_list", None))
        return jnp.asarray(array).at[tuple(indices)].get(mode="fill")

    return read


def _without_assertion(_: Any, node: Any) -> list[Any] | None:
    """JAX cannot raise, so an assertion that may fail only at some positions gives NaN there.

    One that is known to fail stays, and raises on conversion.
    """
    value, *conditions = node.inputs
    if any(not np.all(getattr(condition, "data", True)) for condition in conditions):
        return None
    if _is_real(value) and isinstance(value.type, pt.TensorType) and _depend_on_reals(conditions):
        holds = pt.all([pt.as_tensor(condition) for condition in conditions])
        return [pt.switch(holds, value, np.array(np.nan, value.dtype))]
    return [value]


def _depend_on_reals(variables: list[Any]) -> bool:
    """Whether a floating-point input, as every parameter is, sets more than a shape in them."""

    def sources(variable: Any) -> list[Any]:
        node = variable.owner
        return [] if node is None or isinstance(node.op, Shape | Shape_i) else list(node.inputs)

    roots = (each for each in walk(variables, sources) if each.owner is None)
    return any(_is_real(each) and not isinstance(each, Constant) for each in roots)


def _is_real(variable: Any) -> bool:
    return str(getattr(variable.type, "dtype", "")).startswith("float")
