"""Tell whether two traces are the same program, and share the compiled code of those that are."""

import collections
import functools
import hashlib
import threading
import weakref
import zlib
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import Partial

Constants: TypeAlias = tuple[Any, list[Any]]
"""A vector of the lone numbers that a trace reads, or None, and then its arrays."""

_REMEMBERED = 64  # programs whose compiled code outlives the call that made it

_alive: weakref.WeakValueDictionary[Hashable, "Program"] = weakref.WeakValueDictionary()
_recent: collections.OrderedDict["Program", None] = collections.OrderedDict()
_lock = threading.Lock()


class Program:
    """A trace, called as `program(constants, *args)`. What is compiled from it dies with it."""

    def __init__(self, jaxpr: Jaxpr, output: Any) -> None:
        self._evaluate = functools.partial(_evaluate, jaxpr, output)
        self._jitted: dict[Callable[..., Any], Any] = {}

    @functools.cached_property
    def checksum(self) -> int:
        return zlib.crc32(str(self._evaluate.args[0]).encode())

    def __call__(self, constants: Constants, *args: Any) -> Any:
        return self._evaluate(constants, *args)

    def jit(self, fn: Callable[..., Any]) -> Any:
        """`fn(staged, *args)`, as a jitted function of `(constants, *args)`."""
        evaluate = self._evaluate  # Not `self`: a cycle would delay the release of a user's data.

        def bound(constants: Constants, *args: Any) -> Any:
            return fn(Partial(evaluate, constants), *args)

        if fn not in self._jitted:
            bound.__name__ = fn.__name__
            self._jitted[fn] = jax.jit(bound)
        return self._jitted[fn]


def call(fn: Callable[..., Any], staged: Partial, *args: Any) -> Any:
    """`fn(staged, *args)`, compiled once for each `fn` and program."""
    if isinstance(staged.func, Program):
        return staged.func.jit(fn)(*staged.args, *args)
    return fn(staged, *args)  # Already inside such a call.


def executable(fn: Callable[..., Any], staged: Partial, *args: Any) -> Any:
    """What `call` would run."""
    assert isinstance(staged.func, Program)
    return staged.func.jit(fn).lower(*staged.args, *args).compile()


def checksum(staged: Partial) -> Any:
    """A number that changes with the program or its data, for code that is itself traced."""
    assert isinstance(staged.func, Program)
    total = jnp.uint32(staged.func.checksum)
    # The barrier keeps the compiler from working this out for large constants.
    for array in lax.optimization_barrier(jax.tree.leaves(staged)):
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        flat = jnp.ravel(array)
        words = flat.view(f"uint{min(8 * flat.dtype.itemsize, 32)}").astype(jnp.uint32)
        # Odd multipliers that differ by place, so that a permutation shows too.
        places = 2 * jnp.arange(len(words), dtype=jnp.uint32) + 1
        total = total * np.uint32(0x9E3779B1) + jnp.sum(
            (words ^ (words >> 15)) * places, dtype=jnp.uint32
        )
    return total


def shared(jaxpr: Jaxpr, output: Any) -> Program:
    """The one `Program` of all the traces that equal this one.

    A trace that holds something of the user's, such as a callback, is shared only for as long as
    it is in use.
    """
    fingerprint = _Fingerprint()
    key = fingerprint.of(jaxpr), output, jax.config.read("jax_enable_x64")
    with _lock:
        program = _alive.setdefault(key, Program(jaxpr, output))
        if not fingerprint.holds_user_objects:
            _recent[program] = None
            _recent.move_to_end(program)
            if len(_recent) > _REMEMBERED:
                _recent.popitem(last=False)
    return program


def _evaluate(jaxpr: Jaxpr, output: Any, constants: Constants, *args: Any) -> Any:
    numbers, arrays = constants
    scalars = [] if numbers is None else jnp.unstack(numbers)
    kinds = (variable.aval.dtype for variable in jaxpr.invars)  # type: ignore[attr-defined]
    inputs = [*map(lax.convert_element_type, scalars, kinds), *arrays, *jax.tree.leaves(args)]
    count = len(jaxpr.constvars)
    return output.unflatten(jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:]))


class _Fingerprint:
    """Values that are equal only if the traces compute the same. Printed traces omit too much."""

    def __init__(self) -> None:
        self.holds_user_objects = False

    def of(self, value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._program(getattr(value, "jaxpr", value), getattr(value, "consts", ()))
        if isinstance(value, tuple | list):
            return tuple(map(self.of, value))
        if isinstance(value, dict):
            return tuple((name, self.of(item)) for name, item in value.items())
        if isinstance(value, int | float | complex | np.generic):
            return type(value), repr(value)  # Python takes 0, 0.0 and -0.0 to be equal.
        if isinstance(value, np.ndarray | jax.Array):
            self.holds_user_objects = True
            return jax.typeof(value), _digest(value)
        is_standard = type(value).__module__.partition(".")[0] in ("builtins", "jax", "jaxlib")
        is_plain = isinstance(value, np.dtype | type | jax.sharding.Mesh)  # They are callable too.
        self.holds_user_objects |= not is_plain and (callable(value) or not is_standard)
        try:
            hash(value)
        except TypeError:
            self.holds_user_objects = True
            return object()  # It equals nothing else.
        return value

    def _program(self, jaxpr: Any, constants: Any) -> Hashable:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, _digest(atom.val)
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
        body = tuple(
            (
                equation.primitive,
                tuple(map(name, [*equation.invars, *equation.outvars])),
                self.of(equation.params),
                equation.ctx,
            )
            for equation in jaxpr.eqns
        )
        return self.of(constants), inputs, body, tuple(map(name, jaxpr.outvars))


def _digest(array: Any) -> bytes:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.blake2b(np.asarray(array).tobytes()).digest()
