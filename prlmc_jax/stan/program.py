"""From a Stan program and its data to a model with BridgeStan's interface."""

import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import bridgestan
import numpy as np

from prlmc_jax.runtime import checks
from prlmc_jax.runtime.extras import needs
from prlmc_jax.stan import data as datas

Program: TypeAlias = str | os.PathLike[str] | bridgestan.StanModel

_USE_BRIDGESTAN = (
    "BridgeStan can, with a C++ compiler: pass "
    'bridgestan.StanModel("model.stan", data, make_args=["STAN_THREADS=true"]) as the model.'
)
_COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_OF_SEVERAL_AXES = r"(matrix|cholesky|array\s*\[[^;]*?(,[^;<>]*\]|vector|simplex|ordered))"


class Built(NamedTuple):
    model: bridgestan.StanModel
    without_generated: bridgestan.StanModel
    """For the other variables. stanli runs that block even unasked, and fails where it fails."""


def built(program: Program, data: datas.Source, seed: int) -> Built:
    """The `seed` is for transformed data."""
    if isinstance(program, bridgestan.StanModel):
        if data is not None:
            raise ValueError("Leave out data: a bridgestan.StanModel already holds its own.")
        return Built(program, program)
    with needs("stanli", "A model that is not a bridgestan.StanModel"):
        import stanli

    (code, folder), values = _source(program), datas.read("data", data)
    bare = _COMMENT_OR_STRING.sub(lambda found: " " * len(found[0]), code)
    last_block, text = re.search(r"\bgenerated\s+quantities\b", bare), datas.to_json(values.arrays)

    def builder(code: str) -> Callable[..., Any]:
        compiled = stanli.stan_to_mir(code, include_paths=[folder])
        return functools.partial(stanli.bridgestan_model, mir=compiled, seed=seed)

    try:
        model = (build := builder(code))(data=text)
        shorter = builder(code[: last_block.start()])(data=text) if last_block else model
    except RuntimeError as error:
        raise ValueError(_why_not_built(str(error), values)) from None
    _check_shapes(bare, values, build)
    _warn_if_outputs_are_lost(bare, model)
    return Built(model, shorter)


def quoted(message: str) -> str:
    """Stan's message, and the way out if the fault is the interpreter's."""
    text = f"Stan says: {message.strip()}"
    if re.search(r"^stanli.*(unsupported|not supported)", message, re.MULTILINE):
        text += f"\nstanli, the interpreter, cannot run this program. {_USE_BRIDGESTAN}"
    return text


def _source(program: Any) -> tuple[str, Path]:
    """The program's text, and the folder of the files that it includes."""
    if not isinstance(program, str | os.PathLike):
        raise TypeError(
            "model must be a path to a .stan file, a program's text or a bridgestan.StanModel, "
            f"but got {program!r}. For a CmdStanModel, pass its stan_file."
        )
    if isinstance(program, str) and re.search("[{#]", program) and not os.path.isfile(program):
        return program.removeprefix("\ufeff"), Path.cwd()
    path = Path(program).expanduser()
    # Stan allows other than ASCII only in comments and strings, where a lost letter is harmless.
    return path.read_text("utf-8-sig", errors="replace"), path.parent


def _why_not_built(message: str, values: datas.Values) -> str:
    text = quoted(message)
    missing = re.search(r"unknown (?:data variable|int) (\w+)", message)
    if missing and missing[1] not in values.arrays:
        absent = f"data has no {missing[1]!r}, only {list(values.arrays)}. Add it.\n{text}"
        return values.faults.get(missing[1], absent)
    if message.startswith("stanli compile") and _USE_BRIDGESTAN not in text:
        return f"{text}\nIf the program is right, stanli cannot run it. {_USE_BRIDGESTAN}"
    return text


def _check_shapes(code: str, values: datas.Values, build: Callable[..., Any]) -> None:
    """Refuse a matrix that is transposed or flattened, as Stan does.

    stanli compares only sizes, and would misread it. Given an empty array, it names the shape.
    """
    for name, array in values.arrays.items():
        declaration = rf"{_OF_SEVERAL_AXES}[^;]*\b{re.escape(name)}\s*[;,]|#include"
        if array.size < 2 or (array.ndim == 1 and not re.search(declaration, code)):
            continue
        try:
            build(data=datas.to_json(values.arrays | {name: np.zeros(0)}))
        except RuntimeError as error:
            found = re.search(r"dims declared=\(([\d,]+)\)", str(error))
            declared = tuple(map(int, found[1].split(","))) if found else array.shape
            if tuple(size for size in declared if size != 1) != array.squeeze().shape:
                raise ValueError(
                    f"data[{name!r}] has shape {array.shape}, but the program declares {declared}. "
                    "Transpose or reshape it. In JSON, a matrix is a list of its rows."
                ) from None


def _warn_if_outputs_are_lost(code: str, model: bridgestan.StanModel) -> None:
    """stanli leaves out the blocks whose output it cannot compute, and says so only on stderr."""
    declares = r"(transformed\s+parameters|generated\s+quantities)\s*\{\s*[^\s}]"
    has_none = model.param_num(include_tp=True, include_gq=True) == model.param_num()
    if has_none and re.search(declares, code):
        checks.warn(
            "The draws will have no transformed parameters or generated quantities. Unless those "
            f"are empty, stanli, the interpreter, cannot compute them. {_USE_BRIDGESTAN}",
            UserWarning,
        )
