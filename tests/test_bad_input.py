import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from systems import Linear, Pendulum, Walk

import bayesda as bda
from bayesda import filters
from bayesda.models import SPEKF

DATA, EKF, EYE = bda.observations([0, 1, 2], [1, 2, 3]), filters.EKF(), np.eye(2)


def walk_with(**methods):
    return type("Odd", (Walk,), methods)()


def run(model, method=EKF, data=DATA, **options):
    return bda.assimilate(model, data, method, **options)


def compare(model=None, **options):
    return bda.compare(model or Walk(), DATA, {"ekf": EKF}, **options)


def coin():
    return numpyro.sample("coin", dist.Bernoulli(0.3))


def observed_as(law):
    return walk_with(observe=lambda self, x, t: numpyro.sample("y", law(x)))


CASES = {
    "Did you mean 'damping'": lambda: Pendulum(dampng=1),
    "Unknown EKF setting 'members'": lambda: filters.EKF(members=3),
    "at least 2 members": lambda: filters.ETKF(members=1),
    "whole number": lambda: filters.EnKF(members=2.5),
    "inflation must be positive": lambda: filters.EnKF(inflation=-1),
    "obs_variance must be non-negative": lambda: SPEKF(obs_variance=-1),
    "must be a real number": lambda: Pendulum(damping="fast"),
    "max_dt must be a positive": lambda: Pendulum(max_dt=0),
    "Times must increase": lambda: bda.observations([0, 0], [1, 2]),
    r"shape \(2, components\)": lambda: bda.observations([0, 1], [1, 2, 3]),
    "y is complex": lambda: bda.observations([0], [1j]),
    "y is infinite": lambda: bda.observations([0], [np.inf]),
    "holds -999999": lambda: bda.observations([0, 1], [1, -999999]),
    r"holds 9.97e\+36": lambda: bda.observations([0, 1], [1, 9.97e36]),
    r"shape \(time, 2\)": lambda: run(Linear(EYE, EYE, EYE, EYE, EYE)),
    "invalid scale": lambda: run(Walk(r=-1)),
    "invalid covariance": lambda: run(Linear([[1, 2], [2, 1]], EYE, EYE, EYE[:1], [[1]])),
    "negative variance": lambda: run(Walk(q=-1)),
    "state is complex": lambda: run(walk_with(initial=lambda self: jnp.array([1j]))),
    "complex parameters": lambda: run(observed_as(lambda x: dist.Normal(x * 1j))),
    "shape that `initial` does": lambda: run(walk_with(step=lambda self, x, t, dt: jnp.ones(3))),
    "no sample statement": lambda: run(walk_with(observe=lambda self, x, t: x)),
    "jnp.where": lambda: run(walk_with(step=lambda self, x, t, dt: x if x[0] > 0 else -x)),
    "finite mean and variance.*Particle": lambda: run(observed_as(dist.Cauchy)),
    "impossible under": lambda: run(
        observed_as(lambda x: dist.Poisson(x**2)), data=DATA.assign(y=-DATA["y"])
    ),
    "not a bayesda.SDE. Use EKF": lambda: run(Pendulum(), filters.GCF()),
    "has none. Use GCF": lambda: run(Pendulum(), filters.ExactMoments()),
    "must be an instance, like": lambda: run(Walk(), filters.EKF),
    "as a switch or an index": lambda: run(
        walk_with(step=lambda self, x, t, dt: jnp.where(coin(), x + 5, x))
    ),
    "an index. Use Particle": lambda: run(walk_with(step=lambda self, x, t, dt: x + jnp.arange(2.0)[coin()])),
    "no true gradient": lambda: jax.grad(lambda q: bda.log_likelihood(Walk(q=q), DATA, filters.Particle()))(
        1.0
    ),
    "holds -99999,": lambda: bda.observations([0, 1], [-999, -99999], missing=[-999]),
    "must be a single number": lambda: filters.ETKF(inflation=[1.0, 2.0]),
    "with KeyError": lambda: run(walk_with(step=lambda self, x, t, dt: {}["absent"])),
    "needs about .* GB, and this machine has": lambda: run(Walk(), filters.EnKF(10**13)),
    "Set model_error": lambda: run(walk_with(step=lambda self, x, t, dt: x), filters.WeakFourDVar()),
    "`damping_rates`": lambda: run(Walk(), filters.FourierDiagonal(statistics="damping")),
    "rank is 5": lambda: run(Walk(), filters.LowRankEKF(rank=5)),
    "background must be": lambda: run(Walk(), filters.ThreeDVar(background=[-1.0])),
    "whole record at once": lambda: run(Walk(), filters.FourDVar(), start=run(Walk())),
    "needs Gaussian noise": lambda: bda.posterior(
        Walk(q=dist.LogNormal()), DATA, gold_standard=bda.GoldStandard(sampler="hmc")
    ),
    "seed must be": lambda: run(Walk(), seed=-1),
    "only later ones": lambda: run(Walk(), start=run(Walk())),
    "same method": lambda: run(Walk(), filters.UKF(), start=run(Walk())),
    "cut short": lambda: run(Walk(), data=DATA.isel(time=[2]), start=run(Walk()).isel(time=[0, 1])),
    "no smoother": lambda: bda.smooth(Walk(), DATA, filters.Particle()),
    "needs an unknown parameter": lambda: bda.fit(Walk(), DATA, EKF),
    "bayesda.fit.*bayesda.posterior": lambda: bda.log_likelihood(Walk(q=dist.LogNormal()), DATA, EKF),
    "Unknown variable 'z'": lambda: compare(variables=["z"]),
    "times that are in the data": lambda: compare(times=[0.5]),
    "particles has no use": lambda: compare(gold_standard=bda.GoldStandard(particles=10)),
    "the data have only 3": lambda: bda.posterior(Walk(), DATA, window=4),
    "blew up by time": lambda: bda.simulate(walk_with(drift=lambda self, x, t: 9 + x**2), range(30)),
    "share a time unit": lambda: bda.simulate(Walk(max_dt=1e-3), [0, 1e9]),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        CASES[message]()
