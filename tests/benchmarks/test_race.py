import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import targets
from benchmarks.race import measure, samplers, tables
from benchmarks.race.__main__ import main
from benchmarks.race.drivers import build_peer
from benchmarks.race.measure import CAPPED, FINISHED, WRONG, Job
from benchmarks.race.meters import Counter, Stopwatch
from benchmarks.race.peers import Peer
from benchmarks.race.results import Results, spread

pytestmark = pytest.mark.slow


def gaussian(x):
    return -x @ x / 2


def test_counter_sees_rounds_and_widths_through_loops_and_nested_batches():
    counter = Counter()
    gradient = jax.grad(counter.watch(gaussian))

    @jax.jit
    def program(x):
        x = jax.lax.fori_loop(0, 7, lambda _, x: jax.vmap(jax.vmap(gradient))(x), x)
        return gradient(x[0, 0])

    np.testing.assert_array_equal(program(jnp.ones((3, 5, 2))), [1, 1])
    jax.effects_barrier()
    assert (counter.rounds, counter.gradients, counter.width) == (8, 7 * 15 + 1, 15)


def test_counter_charges_lockstep_chains_for_the_slowest():
    counter = Counter()
    gradient = jax.grad(counter.watch(gaussian))
    chain = jax.vmap(lambda x, steps: jax.lax.fori_loop(0, steps, lambda _, x: gradient(x), x))
    chain(jnp.ones((2, 3)), jnp.array([2, 9])).block_until_ready()
    jax.effects_barrier()
    assert (counter.rounds, counter.gradients) == (9, 18)


def test_stopwatch_books_compilation_only_when_there_is_some():
    clock, function = Stopwatch(), jax.jit(lambda x: jnp.sin(x) + 2)
    for compiles in (True, False):
        clock.reset()
        with clock.running():
            function(np.ones(3)).block_until_ready()
        assert (clock.compiling[0] > 0) == compiles
        assert clock.working[0] > 0


@pytest.mark.parametrize(
    "name", [name for name in samplers.PEERS if not name.startswith(("chees_expert", "nutpie"))]
)
def test_every_peer_still_fits_its_package(name):
    # The expert's warm-up cannot be traced. The quick race runs it.
    recipe, key = samplers.recipe(name), jax.random.key(0)
    peer = build_peer(recipe, gaussian, 3)
    first = jax.eval_shape(lambda: peer.step(key, peer.warm_up(key, jnp.zeros(3), ()), ())[1])
    assert first.shape == (recipe.settings["chains"], 3)


@pytest.fixture
def normal_target(monkeypatch):
    """Make every target a standard normal, and every stage run in this process."""
    target = targets.Target("normal", gaussian, (), jnp.zeros(2), lambda _: (0.0, 1.0))
    monkeypatch.setattr(targets, "load", lambda _: target)
    monkeypatch.setattr(measure, "_in_fresh_process", lambda call, *inputs: call(*inputs))


@pytest.fixture
def exact_peer(monkeypatch, normal_target):
    """Run a peer that spends one round on each exact draw from N(shift, I), after five wasted."""

    def run(shift=0.0, seeds=(0,), max_rounds=10_000):
        def build(recipe, logdensity, size):
            def step(key, state, args):
                x = jax.random.normal(key, (recipe.settings["chains"], size))
                return state, shift - jax.vmap(jax.grad(logdensity))(x)

            return Peer(lambda key, start, args: start, step, discard=5)

        monkeypatch.setattr("benchmarks.race.drivers.build_peer", build)
        return measure.count(Job("nuts_dense", "banana", seeds, 1000, max_rounds, 600.0))

    return run


def test_a_peer_pays_for_its_warm_up_and_the_draws_it_needs_and_no_more(exact_peer):
    cell = exact_peer(seeds=(0, 1))
    for run in cell["runs"]:
        assert run["status"] == FINISHED
        assert run["rounds"] == 5 + run["length"] == run["gradients"] / 4
        assert 200 < run["length"] < 400
        assert run["recompiling_seconds"] == 0
    for before, after in zip(cell["runs"], measure.retime(cell)["runs"], strict=True):
        assert (before["timed_with_counter"], after["timed_with_counter"]) == (True, False)
        assert before["rounds"] == after["rounds"]


def test_a_run_that_misses_the_reference_is_not_fast(exact_peer):
    cell = exact_peer(shift=0.5)
    assert cell["runs"][0]["status"] == WRONG
    assert spread(cell, "rounds") is None


def test_a_capped_run_reports_its_ess_and_later_seeds_are_skipped(exact_peer):
    cell = exact_peer(seeds=(0, 1, 2), max_rounds=105)
    assert [(run["status"], run["rounds"]) for run in cell["runs"]] == [(CAPPED, 105)] * 2
    assert all(200 < run["ess"] < 600 for run in cell["runs"])
    assert tables.outcome(cell).startswith("2/2 not reached within the cap (ESS ")


@pytest.mark.parametrize("name", ["nutpie", "nutpie_low_rank"])
def test_nutpie_stops_at_the_ess_or_at_the_cap_and_pays_for_its_busiest_chain(name, normal_target):
    pytest.importorskip("nutpie")
    (run,) = measure.count(Job(f"{name}+warmup=60", "banana", (0,), 300, 10_000, 600.0))["runs"]
    assert (run["status"], run["width"]) == (FINISHED, 4)
    assert 300 <= run["ess"] < 400
    assert 60 + run["length"] < run["gradients"] / 4 <= run["rounds"] < run["gradients"] / 3
    (run,) = measure.count(Job(f"{name}+warmup=60", "banana", (0,), 300, 50, 600.0))["runs"]
    assert (run["status"], run["ess"]) == (CAPPED, 0)


def test_settings_in_a_name_override_those_for_the_target():
    settings = samplers.recipe("chees_expert+chains=256", "garch").settings
    assert settings == {"chains": 256, "warmup": 50, "max_steps": 5}
    assert samplers.recipe("prlmc+exact=true").settings["exact"] is True


def test_failed_seeds_count_as_endless():
    runs = [{"status": s, "rounds": r} for s, r in [(FINISHED, 30), (WRONG, 1), (FINISHED, 20)]]
    assert spread({"runs": runs}, "rounds") == (30, 20, np.inf)


def test_a_row_that_is_run_again_replaces_only_itself(tmp_path):
    results = Results(tmp_path)
    for sampler, version in [("laps", 1), ("prlmc", 1), ("prlmc", 2)]:
        results.save({"sampler": sampler, "target": "gp", "version": version})
    versions = {key: cell["version"] for key, cell in results.load().items()}
    assert versions == {("laps", "gp"): 1, ("prlmc", "gp"): 2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--samplers prlmc_0x4", "no sampler 'prlmc_0x4'"),
        ("--samplers prlmc+width", "Write the settings"),
        ("--targets apple", "no target 'apple'"),
        ("--seeds 0", "--seeds must be positive"),
    ],
)
def test_bad_options_are_refused_before_any_run(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(["--quick", *arguments.split()])
    assert message in capsys.readouterr().err


@pytest.mark.long
def test_quick_race_writes_json_a_table_and_plots(tmp_path):
    main(["--quick", "--output", str(tmp_path)])
    cells = {cell["sampler"]: cell for cell in json.loads((tmp_path / "race.json").read_text())}
    ours, peer = (cells[name]["runs"][0] for name in ("prlmc", "chees_expert"))
    assert ours["status"] == peer["status"] == FINISHED
    assert (ours["own_rounds"], ours["own_gradients"]) == (ours["rounds"], ours["gradients"])
    report = (tmp_path / "race.md").read_text(encoding="utf-8")
    assert f"| chees_expert | {peer['rounds']:,} |" in report
    assert f"jax {jax.__version__}" in report
    assert (tmp_path / "rounds.png").stat().st_size > 0
