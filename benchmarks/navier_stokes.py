"""The Navier-Stokes solver beside exponax, and the gold standard beside the paper's pCN and NumPyro's NUTS.

Everything runs in float64 on one core, and compilation is left out. It takes about ten minutes.
"""

import dataclasses
import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["JAX_ENABLE_X64"] = "1"

import arviz as az
import exponax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.reparam import LocScaleReparam

import bayesda as bda
from bayesda.core.data import Record
from bayesda.core.problem import Problem
from bayesda.models import NavierStokes
from bayesda.samplers.choice import Choice

STEPS, DT = 40, 0.005


def timed(action):
    began = time.process_time()
    result = jax.block_until_ready(action())
    return result, time.process_time() - began


def best_times(*actions):
    """Turn about, so that a busy moment slows both."""
    return np.min([[timed(action)[1] for action in actions] for _ in range(30)], axis=0)


def solvers(model, state):
    model = dataclasses.replace(model, forcing_amplitude=0)
    peer = exponax.stepper.NavierStokesVorticity(2, 2.0, 48, DT, diffusivity=0.01, order=4)

    def vorticity(x):
        # exponax's velocity turns the other way, which swapping the axes undoes.
        return jnp.asarray(model.physical_fields(x)["vorticity"].values[None, :-1:2, :-1:2])

    def ours(x):
        return jax.lax.scan(lambda x, _: (model.step(x, 0.0, DT), None), x, length=STEPS)[0]

    def theirs(w):
        spectrum = jax.lax.scan(lambda w, _: (peer.step_fourier(w), None), exponax.fft(w), length=STEPS)[0]
        return exponax.ifft(spectrum, num_points=48)

    x, w = jnp.asarray(state), vorticity(state)
    difference = jnp.linalg.norm(vorticity(ours(x)) - theirs(w)) / jnp.linalg.norm(w)
    assert difference < 1e-9, f"the solvers disagree by {difference}"
    print(f"{STEPS} ETDRK4 steps; the answers differ by {difference:.1e}")
    for name, wrap in (("solve", lambda f: f), ("gradient", lambda f: jax.grad(lambda x: (f(x) ** 2).sum()))):
        a, b = jax.jit(wrap(ours)), jax.jit(wrap(theirs))
        own, other = 1e3 * best_times(lambda a=a: a(x), lambda b=b: b(w))
        print(f"  {name}: {own:.2f} ms, exponax {other:.2f} ms, ratio {other / own:.1f}", flush=True)


def own_sampler(model, data, kind, draws):
    """Seconds to set up and warm up, seconds to sample, and one chain's draws of the last state."""
    choice = Choice(
        0, model, Problem(model, Record.of(data)), data.sizes["time"], bda.GoldStandard(sampler=kind)
    )

    def set_up(warmup=None):
        sampler = choice.sampler()
        sampler.warmup = warmup or sampler.warmup
        return sampler, sampler.warm_up(0, None, lambda _: None)

    def sample(sampler, state):
        for _ in range(draws // sampler.chunk):
            chunk, state = sampler.advance(state)
            yield chunk.path[:, -1]

    set_up(warmup=1)
    ready, before = timed(set_up)
    chunks, during = timed(lambda: list(sample(*ready)))
    return before, during, np.concatenate(chunks)


def numpyro_nuts(model, data, draws=300):
    # Its default start blows the solver up, and on the centred prior its warm-up takes many times longer.
    program = numpyro.handlers.reparam(model, {"initial/u0": LocScaleReparam(0)})
    mcmc = MCMC(
        NUTS(program, init_strategy=init_to_median), num_warmup=draws, num_samples=draws, progress_bar=False
    )
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("/compile/" in event))
    )
    _, before = timed(lambda: mcmc.warmup(jax.random.key(0), data) or mcmc.post_warmup_state.z)
    before -= sum(compiling)
    compiling.clear()
    path, during = timed(lambda: mcmc.run(mcmc.post_warmup_state.rng_key, data) or mcmc.get_samples()["x"])
    return before, during - sum(compiling), np.asarray(path[:, -1])


def samplers(model, data):
    print("ESS per CPU second: the median over the 960 coordinates of the last state")
    runs = {
        "bayesda": lambda: own_sampler(model, data, "auto", 8000),
        "the paper's pCN": lambda: own_sampler(model, data, "pcn", 6000),
        "NumPyro's NUTS": lambda: numpyro_nuts(model, data),
    }
    rates = {}
    for name, run in runs.items():
        before, during, draws = run()
        ess = np.median(az.ess(draws[None]))
        rates[name] = ess / during
        print(f"  {name}: set-up {before:.0f} s, then ESS {ess:.0f} in {during:.0f} s", end="")
        print(f" = {rates[name]:.3g} per s, ratio {rates['bayesda'] / rates[name]:.3g}", flush=True)


if __name__ == "__main__":
    model, truth = NavierStokes().twin_experiment(0)
    solvers(model, truth)
    samplers(model, bda.simulate(model, 0.02 * np.arange(11), initial=truth))
