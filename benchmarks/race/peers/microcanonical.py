"""BlackJAX's microcanonical samplers: MCLMC and LAPS."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation import laps as adjusted_phase
from blackjax.adaptation import laps_burn_in as unadjusted_phase
from blackjax.eca import eca_step
from blackjax.mcmc import integrators
from blackjax.mcmc.hmc import HMCState

from benchmarks.race.meters import Density
from benchmarks.race.peers import Args, Peer, given, scatter


def mclmc(logdensity: Density, size: int, *, chains: int, warmup: int) -> Peer:
    """Unadjusted MCLMC. Each chain is tuned alone; all then take the median of each setting.

    The median keeps one badly tuned chain from spoiling the rest.
    """
    kernel = blackjax.mclmc.build_kernel()

    @jax.jit
    def warm_up(key: jax.Array, start: jax.Array, args: Args) -> Any:
        def tune(key: jax.Array) -> Any:
            start_key, velocity_key, key = jax.random.split(key, 3)
            density = given(logdensity, args)
            state = blackjax.mclmc.init(scatter(start_key, start), density, velocity_key)
            shares = {"frac_tune1": 0.4, "frac_tune2": 0.3, "frac_tune3": 0.2}
            return blackjax.mclmc_find_L_and_step_size(
                kernel, warmup, state, key, density, **shares
            )[:2]

        states, tuned = jax.vmap(tune)(jax.random.split(key, chains))
        return states, jax.tree.map(lambda setting: jnp.nanmedian(setting, axis=0), tuned)

    def step(key: jax.Array, carry: Any, args: Args) -> tuple[Any, jax.Array]:
        states, tuned = carry
        algorithm = blackjax.mclmc(given(logdensity, args), **tuned._asdict())
        states, _ = jax.vmap(algorithm.step)(jax.random.split(key, chains), states)
        return (states, tuned), states.position

    return Peer(warm_up, step)


def laps(
    logdensity: Density, size: int, *, chains: int, warmup: int, steps: int, discard: int
) -> Peer:
    """LAPS: at most `warmup` unadjusted steps, then adjusted proposals of `steps` steps each.

    `blackjax.adaptation.laps.laps` compiles anew at every call and cannot be continued, so its
    two phases are joined here, from its own parts and with its defaults. The first `discard`
    proposals, during which the step size is found by bisection, are dropped.
    """
    integrator, acceptance = (
        (integrators.isokinetic_omelyan, 0.9)
        if size > 200
        else (integrators.isokinetic_mclachlan, 0.7)
    )
    propose = blackjax.adjusted_mclmc.build_kernel(integrator=integrator)

    def adaptation(burnt_in: Any) -> Any:
        return adjusted_phase.Adaptation(burnt_in, discard, steps, acceptance)

    @jax.jit
    def warm_up(key: jax.Array, start: jax.Array, args: Args) -> Any:
        states, found = _burn_in(key, given(logdensity, args), start, chains, warmup)
        scale = jnp.sqrt(found.inverse_mass_matrix.mean())
        found = found._replace(step_size=found.step_size / scale)
        states = HMCState(states.position, states.logdensity, states.logdensity_grad)
        return (states, adaptation(found).initial_state), found

    def step(key: jax.Array, carry: Any, args: Args) -> tuple[Any, jax.Array]:
        ensemble, found = carry

        def kernel(key: jax.Array, state: Any, tuned: Any) -> Any:
            density, mass = given(logdensity, args), found.inverse_mass_matrix
            return propose(key, state, density, tuned.step_size, (steps,), mass, 1.25)

        ensemble, _ = _ensemble_step(key, ensemble, kernel, adaptation(found), chains)
        return (ensemble, found), ensemble[0].position

    return Peer(warm_up, step, discard)


def _burn_in(key: jax.Array, density: Density, start: jax.Array, chains: int, most: int) -> Any:
    """The unadjusted phase of LAPS, which ends early once the ensemble's means hold still."""
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("chains",))
    start_key, key = jax.random.split(key)
    states = unadjusted_phase.initialize(
        start_key, density, True, lambda key: scatter(key, start), chains, mesh, 1
    )
    kernel = unadjusted_phase.build_kernel(density, start.size)
    adaptation = unadjusted_phase.Adaptation(
        start.size, microcanonical=True, alpha=1.9, bias_type=3, save_num=most // 5
    )

    def advance(carry: Any) -> Any:
        ensemble, count, _ = carry
        step_key = jax.random.fold_in(key, count)
        ensemble, info = _ensemble_step(step_key, ensemble, kernel, adaptation, chains)
        return ensemble, count + 1, adaptation.while_cond(info, count) & (count + 1 < most)

    first = (states, adaptation.initial_state), 0, True
    return jax.lax.while_loop(lambda carry: carry[2], advance, first)[0]


def _ensemble_step(key: jax.Array, ensemble: Any, kernel: Any, adaptation: Any, chains: int) -> Any:
    """Move every chain, then adapt to averages over them."""
    step = eca_step(kernel, adaptation.summary_statistics_fn, adaptation.update, chains)
    keys = jax.random.split(key, chains + 1)
    # The step sums over an axis of devices named "chains". Here that axis has length one.
    on_one_device = jax.vmap(
        lambda: step(ensemble, (None, keys[1:], keys[0])), axis_name="chains", axis_size=1
    )
    return jax.tree.map(lambda leaf: leaf[0], on_one_device())
