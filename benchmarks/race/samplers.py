"""The rows of the race: each sampler's name, and its settings on each target.

The peers get settings that suit the target, as from a user who knows it: warm-ups and
trajectories are cut short where that is safe. Trial runs used seeds that the race does not.
`prlmc_jax.sample` runs with its defaults everywhere.
"""

import json
import re
from typing import Any, NamedTuple

from benchmarks.targets import LARGE, ORDINARY, POSTERIORDB


class Recipe(NamedTuple):
    """`builder` is a name in `benchmarks.race.peers`, or None for `prlmc_jax.sample`."""

    builder: str | None
    settings: dict[str, Any]


NUTPIE = "nutpie_nuts.Driver"
_PEERS = {
    "nuts_dense": Recipe("blackjax_nuts.dense", {"chains": 4, "warmup": 500, "depth": 7}),
    "nuts_low_rank": Recipe("blackjax_nuts.low_rank", {"chains": 4, "warmup": 200, "depth": 7}),
    "nuts_numpyro": Recipe("numpyro_nuts.nuts", {"chains": 4, "warmup": 500, "depth": 7}),
    "nutpie": Recipe(NUTPIE, {"chains": 4, "warmup": 400, "low_rank": False}),
    "nutpie_low_rank": Recipe(NUTPIE, {"chains": 4, "warmup": 400, "low_rank": True}),
    "chees": Recipe("chees.plain", {"chains": 64, "warmup": 200, "max_steps": 100}),
    "chees_expert": Recipe("chees.expert", {"chains": 64, "warmup": 100, "max_steps": 100}),
    "mclmc": Recipe("microcanonical.mclmc", {"chains": 16, "warmup": 1000}),
    "laps": Recipe("microcanonical.laps", {"chains": 64, "warmup": 300, "steps": 5, "discard": 10}),
}

_WELL_SCALED = "eight_schools", "garch", "gp"
_MULTILEVEL = (
    "eight_schools_centered",
    "rats",
    "radon_intercept",
    *(name for name in ORDINARY if name not in ("hmm", "mixture")),
)
_NEARLY_GAUSSIAN = "kidscore", "ark", "garch", "diamonds", "gp", "irt", "ill_conditioned", *LARGE
_TUNED: list[tuple[tuple[str, ...], tuple[str, ...], dict[str, int]]] = [
    # peers, targets, and the settings that differ there
    (("nuts_dense", "nuts_numpyro"), (*_WELL_SCALED, "ark"), {"warmup": 150}),
    (("nuts_dense", "nuts_numpyro"), ("kidscore",), {"warmup": 300}),
    (("nuts_dense", "nuts_numpyro"), ("diamonds", "ill_conditioned"), {"depth": 10}),
    (("nuts_dense", "nuts_numpyro"), LARGE, {"warmup": 1000, "depth": 5}),
    (("nuts_numpyro",), _MULTILEVEL, {"dense": False}),
    (("nuts_numpyro",), ("radon_intercept",), {"warmup": 200}),
    (("nutpie", "nutpie_low_rank"), (*_WELL_SCALED, "kidscore", "ark", "irt"), {"warmup": 100}),
    (("nuts_low_rank",), POSTERIORDB, {"warmup": 100}),
    (("nuts_low_rank",), ("diamonds",), {"warmup": 600, "depth": 8}),
    (("chees",), _WELL_SCALED, {"warmup": 50, "max_steps": 8}),
    (("chees",), ("ark",), {"warmup": 80, "max_steps": 32}),
    (("chees_expert",), _NEARLY_GAUSSIAN, {"warmup": 40, "max_steps": 8}),
    (("chees_expert",), ("eight_schools", "garch"), {"warmup": 50, "max_steps": 5}),
    (("mclmc",), (*_WELL_SCALED, "ark"), {"warmup": 400, "chains": 64}),
    (("mclmc",), LARGE, {"warmup": 500}),
    (("laps",), _WELL_SCALED, {"warmup": 100}),
]

PEERS = tuple(_PEERS)
NEED_X64 = ("nuts_low_rank",)
"""Peers that keep 64 bits on for float32 targets: the low-rank fit loses its accuracy without."""
OURS = "prlmc"
SPLITS = tuple(f"prlmc_{64 // r}x{r}" for r in (1, 2, 4, 8, 16, 64))
"""Ways to share a width of 64 between chains and midpoints."""
WIDTHS = tuple(f"prlmc_{n}x{n}" for n in (1, 2, 4, 8, 16, 32))
"""Widths from 1 to 1,024, shared equally."""
ABLATIONS = tuple(dict.fromkeys(("prlmc_16x1", *SPLITS, *WIDTHS)))
FINE_STEP = ("prlmc_8x8", "prlmc_8x8_fine", "prlmc_8x64_fine")
"""A baseline, then an 8 times finer step with R as it was and with R raised to match."""

GROUPS = {"peers": PEERS, "ablations": ABLATIONS, "fine_step": FINE_STEP}

_VARIANT = re.compile(r"prlmc(?:_([1-9]\d*)x([1-9]\d*))?(_fine)?")


def recipe(name: str, target: str | None = None) -> Recipe:
    """How to run a peer, or a variant of ours named `prlmc[_CHAINSxR][_fine]`.

    Any name may end in further settings, as `prlmc+width=256` and `prlmc+exact=false` do.
    """
    base, *changes = name.split("+")
    builder, settings = _plain_recipe(base, target)
    try:
        extra = {key: json.loads(value) for key, value in (each.split("=") for each in changes)}
    except ValueError:
        raise ValueError(f"Write the settings of {name!r} as +width=256 or +exact=false.") from None
    return Recipe(builder, settings | extra)


def _plain_recipe(name: str, target: str | None) -> Recipe:
    if name in PEERS:
        builder, settings = _PEERS[name]
        for peers, targets, changes in _TUNED:
            if name in peers and target in targets:
                settings = settings | changes
        return Recipe(builder, settings)
    if not (match := _VARIANT.fullmatch(name)):
        raise ValueError(
            f"There is no sampler {name!r}. Choose from {', '.join(PEERS)} "
            "and prlmc[_CHAINSxR][_fine]."
        )
    chains, midpoints, fine = match.groups()
    settings = {}
    if chains:
        settings |= {"num_chains": int(chains), "num_midpoints": int(midpoints)}
    if fine:
        # The bias grows as the cube of the step.
        settings["target_bias"] = 0.02 / 8**3
    return Recipe(None, settings)
