"""Bring the header and the arrays of an older file up to the present version."""

from typing import Any

import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.results import state_arrays
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.statistics import Statistics
from prlmc_jax.sampler.umbrella import Umbrella
from prlmc_jax.transport.affine import Affine
from prlmc_jax.transport.base import Composed, Transport
from prlmc_jax.transport.bend import Bend
from prlmc_jax.transport.field import Core, Field, Level, Sums
from prlmc_jax.transport.interpolation import Pairs, Splines, Tails
from prlmc_jax.transport.mixture import Mixture
from prlmc_jax.transport.triangular import Triangular
from prlmc_jax.warmup.modes import CHECK
from prlmc_jax.warmup.state import NEVER, Choice, Modes, Phase, Plan, State

Arrays = dict[str, Array]


def up_to_date(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Versions 1 to 4 held a `snapshot`, to which each added entries. Version 5 had no umbrella."""
    if header["version"] >= 6:
        return header, arrays
    if header["version"] == 5:
        closed = Umbrella.closed(arrays["state.tuning.hottest"])
        described, new = state_arrays.of(closed, "state.tuning.umbrella")
        tuning = header["state"]["tuning"] | {"umbrella": described}
        return header | {"state": header["state"] | {"tuning": tuning}}, arrays | new
    described, new = state_arrays.of(_state(header, _under("snapshot", arrays)))
    acceptance = {"draws.acceptance": np.ones_like(arrays["draws.logdensity"])}
    return header | {"state": described}, acceptance | arrays | new


def _state(header: dict[str, Any], old: Arrays) -> State:
    positions, choice = old["positions"], Choice(header.get("kernel", "picard"))
    tuning, kept, midpoints = _under("tuning", old), _under("kept", old), header["num_midpoints"]
    plan = Plan(len(positions) * midpoints, midpoints, choice, choice is Choice.PICARD)
    state = State.first(old["key"], plan, positions[:1], float(tuning["target_bias"]), 1)
    state = state.tuned(spacing=tuning["spacing"])._replace(rounds=int(old["rounds"]))
    stages = old["stages"][old["stages"][:, 0] > 0].astype(float)
    is_warm, values = old["warmup_rounds"] > 0, -old["logdensities"]
    if not is_warm and not len(stages) and "field.order" not in tuning:
        return state  # Its search may have been cut short, and is made again.

    mixture, may_jump = _mixture(tuning)
    is_exact = tuning.get("is_exact", np.bool_(choice is Choice.EXACT))
    state = state.tuned(
        mixture=mixture,
        step_sizes=np.full(len(mixture.weights), tuning["step_size"]),
        friction=tuning["friction"],
        hottest=tuning.get("hottest", state.tuning.hottest),
        round_off=tuning.get("blur", state.tuning.round_off),
        is_exact=is_exact,
        may_jump=np.bool_(may_jump),
    )._replace(
        points=Point(positions, values, old.get("gradients", np.full_like(positions, np.nan))),
        modes=_modes(_under("modes", old)) or state.modes,
        windows=stages,
        age=int(old["rounds"] - stages[:1, 0].sum()),
        due={CHECK: 0},
    )
    if not is_warm:
        return state.warming() if len(mixture.weights) == 1 else state.unsearched()
    sums = (kept.get(name, 0) for name in Statistics._fields)
    return state.with_window(int(old["stage_length"]))._replace(
        phase=Phase.SAMPLING,
        warmup_rounds=int(old["warmup_rounds"]),
        kept=state.kept.plus(Statistics(*sums)),
        due={CHECK: 0 if is_exact else NEVER},
    )


def _mixture(tuning: Arrays) -> tuple[Mixture, bool]:
    """The maps, and whether the chains jumped between them."""
    shared, masses = _layers(tuning), tuning.get("mixture.masses", np.zeros(1))
    masses = masses[masses > -np.inf]
    if len(masses) < 2:
        return Mixture.of([Composed(shared)], np.zeros(1)), False
    stack = _under("mixture.components", tuning)
    own = [_layers({name: part[i] for name, part in stack.items()}) for i in range(len(masses))]
    mixture = Mixture.of([Composed(shared + each) for each in own], masses)
    return mixture, bool(tuning["mixture.num_tuned"] == len(masses))


def _layers(old: Arrays) -> tuple[Transport, ...]:
    layers: list[Transport] = [_picked(Affine, old, "frame", "center scale basis stretch")]
    if old.get("bend.is_used", False):
        triangular = _picked(Triangular.of, old, "bend.lineage", "parents roles weights")
        layers.append(Bend(old["bend.center"], old["bend.scale"], triangular, old["bend.warps"]))
    if field := _under("field", old):
        layers.append(_field(field))
    return tuple(layers)


def _field(old: Arrays) -> Field:
    levels, start = list[Level](), len(old["core.basis"])
    while level := _under(f"levels.{len(levels)}", old):
        levels.append(Level(level["neighbours"], level["slopes"], start))
        start += len(level["neighbours"])
    core = {
        name: old[f"core.{name}"] for name in ("basis", "inverse_basis", "center", "log_stretches")
    }
    arrays = "order places center root spreads log_ratios shifts"
    parts: dict[str, Any] = {
        **{name: old[name] for name in arrays.split()},
        "tails": _picked(Tails, old, "tails", "lower upper"),
        "splines": _picked(Splines, old, "splines", "knots pieces"),
        "pairs": _picked(Pairs, old, "pairs", "lengths log_ratios shifts"),
        "core": Core(**core, is_additive=bool(old["core.is_additive"])),
        "sums": _picked(Sums, old, "sums", "members gains log_shrinks"),
    }
    return Field(**parts, levels=tuple(levels), log_constant=old["log_scale"])


def _modes(old: Arrays) -> Modes | None:
    if not old or not (is_mode := old["weights"] > 0).any():
        return None
    found = float(old.get("missing", 0)), int(old.get("num_labels", 1)), bool(old.get("is_ridge"))
    return Modes(old["positions"][is_mode], old["weights"][is_mode].astype(float), *found)


def _under(prefix: str, arrays: Arrays) -> Arrays:
    prefix += "."
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def _picked(build: Any, arrays: Arrays, prefix: str, names: str) -> Any:
    return build(*(arrays[f"{prefix}.{name}"] for name in names.split()))
