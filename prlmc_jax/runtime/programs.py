"""Tell whether two traces are the same program, and share the compiled code of those that are."""

import collections
import functools
import hashlib
import threading
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jax.tree_util import Partial

from prlmc_jax.runtime.arrays import fetch
from prlmc_jax.runtime.checks import is_traced

Constants: TypeAlias = tuple[Any, list[Any]]
"""A vector of the lone numbers that a trace reads, or None, and then its arrays."""

_REMEMBERED = 16  # programs whose compiled code outlives the call that made it

_alive: weakref.WeakValueDictionary[Hashable, "Program"] = weakref.WeakValueDictionary()
_recent: collections.OrderedDict["Program", None] = collections.OrderedDict()
_lock = threading.Lock()


class Work(NamedTuple):
    """Roughly, how many numbers one call handles."""

    computed: int
    read: int  # It is much the larger where a matrix of data multiplies a vector.


class Program:
    """A trace, called as `program(constants, *args)`. What is compiled from it dies with it."""

    def __init__(self, jaxpr: Jaxpr, output: Any) -> None:
        self.jaxpr, self.output = jaxpr, output
        self._jitted: dict[Hashable, Any] = {}

    @functools.cached_property
    def checksum(self) -> int:
        return zlib.crc32(str(self.jaxpr).encode())

    @functools.cached_property
    def work(self) -> Work:
        return Work(_work(self.jaxpr, counts_inputs=False), _work(self.jaxpr, counts_inputs=True))

    def __call__(self, constants: Constants, *args: Any) -> Any:
        return _evaluate(self.jaxpr, self.output, constants, *args)

    def jit(self, fn: Callable[..., Any], options: Any) -> Any:
        if (key := (fn, options is None)) not in self._jitted:
            # Not `self`: a cycle would delay the release of a user's data.
            inner = Program(self.jaxpr, self.output)

            def bound(constants: Constants, *args: Any) -> Any:
                return fn(Partial(inner, constants), *args)

            bound.__name__ = fn.__name__
            self._jitted[key] = jax.jit(bound, compiler_options=options)
        return self._jitted[key]


def program_of(staged: Partial) -> Program:
    assert isinstance(staged.func, Program)
    return staged.func


def jitted(fn: Callable[..., Any], staged: Partial, options: Any = None) -> Any:
    """`fn(staged, *args)` as a function of `(*staged.args, *args)`, compiled once for a program."""
    return program_of(staged).jit(fn, options)


def call(fn: Callable[..., Any], staged: Partial, *args: Any) -> Any:
    return jitted(fn, staged)(*staged.args, *args)


def callbacks(staged: Partial) -> list[Any]:
    """The equations that call Python for a result."""
    equations = _equations(program_of(staged).jaxpr)
    return [each for each in equations if each.primitive.name.endswith("callback") and each.outvars]


def calls_a_library(staged: Partial) -> bool:
    """Whether it calls LAPACK, or other code that XLA has not compiled."""
    names = {name.removesuffix("_p") for name in dir(lax.linalg) if name.endswith("_p")}
    used = {each.primitive.name for each in _equations(program_of(staged).jaxpr)}
    return not used.isdisjoint({*names, "fft", "ffi_call"})


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _work(jaxpr: Jaxpr, counts_inputs: bool) -> int:
    def of(equation: Any) -> int:
        inner = sum(_work(each, counts_inputs) for each in jaxprs_in_params(equation.params))
        arrays = [*equation.outvars, *(equation.invars if counts_inputs else ())]
        largest = max((getattr(each.aval, "size", 1) for each in arrays), default=0)
        return int(inner * equation.params.get("length", 1) or largest)

    return sum(map(of, jaxpr.eqns))


def checksum(staged: Partial) -> Any:
    """A number, never 0, that changes with the program or its data, and is traced if they are."""
    arrays = [jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(staged)]
    # The barrier keeps the compiler from working this out for large constants.
    arrays = lax.optimization_barrier(arrays) if is_traced(arrays) else fetch(arrays)
    xp = jnp if is_traced(arrays) else np
    total = xp.full(1, program_of(staged).checksum, np.uint32)
    for array in arrays:
        flat = xp.ravel(array).astype(jax.dtypes.canonicalize_dtype(array.dtype))
        words = flat.view(f"uint{min(8 * flat.dtype.itemsize, 32)}").astype(np.uint32)
        # Odd multipliers that differ by place, so that a permutation shows too.
        places = 2 * xp.arange(len(words), dtype=np.uint32) + 1
        mixed = xp.sum((words ^ (words >> 15)) * places, dtype=np.uint32)
        total = (total + mixed) * np.uint32(0x9E3779B1)
    return total[0] | np.uint32(1)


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
    variables: Any = *jaxpr.constvars, *jaxpr.invars
    kinds = (variable.aval.dtype for variable in variables)
    inputs = list(map(lax.convert_element_type, scalars, kinds))
    # Only in a program that has been widened do the arrays have other types.
    inputs += [*map(_widened_to, arrays, kinds), *jax.tree.leaves(args)]
    count = len(jaxpr.constvars)
    return output.unflatten(jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:]))


def _widened_to(array: Any, dtype: Any) -> Any:
    is_narrow = getattr(array, "dtype", None) in (np.float32, np.complex64) and array.dtype != dtype
    return lax.convert_element_type(array, dtype) if is_narrow else array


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


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _digest(array: Any) -> bytes:
    array = jax.random.key_data(array) if _is_key(array) else array
    return hashlib.blake2b(np.asarray(array).tobytes()).digest()
