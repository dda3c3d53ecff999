"""Small models drawn from a grammar, each with its posterior by quadrature.

A model's state is `unit * u`, where u is of order one. Its parts are written twice: in NumPyro for bayesda,
and in SciPy for the quadrature and the data.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import stats

import bayesda as bda

GRID = np.linspace(-16, 16, 2001)
EDGES = np.concatenate([[-np.inf], (GRID[1:] + GRID[:-1]) / 2, [np.inf]])
JUMP, JUMP_CHANCE, PERIOD = 2.0, 0.2, 5.0


def moved(base, *first):
    return lambda at, scale: dist.TransformedDistribution(base(), [*first, AffineTransform(at, scale)])


# Each family at a location and a scale, and its standard form.
FAMILIES = {
    "normal": (dist.Normal, stats.norm()),
    "laplace": (dist.Laplace, stats.laplace()),
    "student": (lambda at, scale: dist.StudentT(7.0, at, scale), stats.t(7)),
    "uniform": (lambda at, scale: dist.Uniform(at - 2 * scale, at + 2 * scale), stats.uniform(-2, 4)),
    "truncated": (
        lambda at, scale: dist.TruncatedNormal(at, scale, low=at - scale),
        stats.truncnorm(-1, np.inf),
    ),
    "moved uniform": (moved(lambda: dist.Uniform(-1.0, 2.0)), stats.uniform(-1, 3)),
    "moved half-normal": (moved(dist.HalfNormal), stats.halfnorm()),
    "moved gamma": (moved(lambda: dist.Gamma(3.0, 2.0)), stats.gamma(3, scale=0.5)),
    "moved log-normal": (moved(lambda: dist.Normal(0.0, 0.5), ExpTransform()), stats.lognorm(0.5)),
}
BENDS = {
    "none": lambda xp, u, t: u,
    "switched off": lambda xp, u, t: u + 0.0 * xp.sin(u),
    "by time": lambda xp, u, t: xp.where(t > 1.7, -u, u),
    "far kink": lambda xp, u, t: u + xp.maximum(0, 1 - abs(u - 77)),
    "kink": lambda xp, u, t: u + 1.5 * xp.maximum(0, 1 - abs(u - 0.7) / 0.3),
    "late kink": lambda xp, u, t: xp.where(t > 1.7, abs(u), u),
    "clip": lambda xp, u, t: xp.clip(u, -1, 1),
    "sine": lambda xp, u, t: u + xp.sin(2 * u),
}
PLACES = ("plain", "jit", "loop", "vmap", "jump", "jump", "jump")
READINGS = (*FAMILIES, "count", "von mises", "wrapped")


class Sentence(NamedTuple):
    unit: float
    initial: str
    bend: str
    noise: str
    place: str
    lens: str
    reading: str
    max_dt: float | None

    @staticmethod
    def draw(rng):
        def pick(options, plainness):
            """The first option is favoured, so that many models are nearly linear-Gaussian."""
            options = list(options)
            return options[0 if rng.random() < plainness else rng.integers(len(options))]

        plainness = rng.choice([0.2, 0.9])
        place = pick(PLACES, 0.1)
        return Sentence(
            unit=pick([1.0, 1e-6, 3e-3, 1e4, 1e7], 0.2),
            initial=pick(FAMILIES, plainness),
            bend=pick(BENDS, 0.1),
            noise="normal" if place == "loop" else pick(FAMILIES, plainness),
            place=place,
            lens=pick(BENDS, 0.7),
            reading=pick(READINGS, plainness),
            max_dt=pick([None, 0.8], 0.4),
        )

    def drift(self, xp, u, t, dt):
        return 0.8**dt * BENDS[self.bend](xp, u, t) - 0.2 * dt

    def model(self):
        own, unit = self, self.unit

        def kick(x, scale):
            return numpyro.sample("x", FAMILIES[own.noise][0](x, scale))

        class Drawn(bda.Model):
            conditioning_sites = ("jump",) if own.place == "jump" and own.is_conditionally_linear else ()
            obs_period = property(lambda self: PERIOD * unit if own.reading == "wrapped" else None)

            def initial(self):
                return numpyro.sample("x0", FAMILIES[own.initial][0](0.3 * unit, unit))

            def step(self, x, t, dt):
                x, scale = unit * own.drift(jnp, x / unit, t, dt), 0.5 * unit * jnp.sqrt(dt)
                if own.place == "loop":
                    return jax.lax.fori_loop(0, 4, lambda _, x: kick(x, scale / 2), x)
                if own.place == "jump":
                    x += JUMP * unit * numpyro.sample("jump", dist.Bernoulli(JUMP_CHANCE))
                return {"jit": jax.jit(kick), "vmap": jax.vmap(kick, (0, None))}.get(own.place, kick)(
                    x, scale
                )

            def observe(self, x, t):
                seen = BENDS[own.lens](jnp, x / unit, t)
                if own.reading in ("count", "von mises"):
                    law = (
                        dist.Poisson(3 * jax.nn.softplus(seen))
                        if own.reading == "count"
                        else dist.VonMises(seen, 3.0)
                    )
                    return numpyro.sample("y", law)
                return numpyro.sample(
                    "y", FAMILIES.get(own.reading, FAMILIES["normal"])[0](unit * seen, 0.7 * unit)
                )

        return Drawn(max_dt=self.max_dt)

    @property
    def is_conditionally_linear(self):
        """Or nearly enough that a user might declare it."""
        return (self.initial, self.noise, self.reading) == ("normal",) * 3

    def steps(self, start, end):
        count = int(np.ceil((end - start) / self.max_dt - 1e-9)) if self.max_dt else 1
        return [(start + (end - start) * index / count, (end - start) / count) for index in range(count)]

    def observation(self, u, t):
        seen = BENDS[self.lens](np, u, t)
        if self.reading in ("count", "von mises"):
            return (
                stats.poisson(3 * np.logaddexp(0, seen))
                if self.reading == "count"
                else stats.vonmises(3, seen)
            )
        law = FAMILIES.get(self.reading, FAMILIES["normal"])[1]
        scale = 0.7 * self.unit
        at, width = law.args[law.dist.numargs :] or (0, law.kwds.get("scale", 1))
        return law.dist(*law.args[: law.dist.numargs], loc=self.unit * seen + scale * at, scale=scale * width)

    def data(self, rng):
        times, y = np.cumsum(np.append(0, rng.choice([0.5, 1.0, 1.5], 4))), []
        u = 0.3 + FAMILIES[self.initial][1].rvs(random_state=rng)
        for start, end in zip(np.append(0, times), times, strict=False):
            for t, dt in self.steps(start, end) if end else ():
                u = self.drift(np, u, t, dt) + 0.5 * np.sqrt(dt) * FAMILIES[self.noise][1].rvs(
                    random_state=rng
                )
                u += JUMP * (self.place == "jump" and rng.random() < JUMP_CHANCE)
            y.append(self.observation(u, end).rvs(random_state=rng) if rng.random() < 0.8 else np.nan)
        y = np.mod(y, PERIOD * self.unit) if self.reading == "wrapped" else y
        return bda.observations(times, y, missing=[])

    def likelihood(self, y, t):
        """Averaged over each cell, since it may jump inside one."""
        law = self.observation(GRID + (GRID[1] - GRID[0]) * np.linspace(-0.45, 0.45, 10)[:, None], t)
        if self.reading == "wrapped":
            return sum(law.pdf(y + turn * PERIOD * self.unit) for turn in range(-6, 7)).mean(axis=0)
        return (law.pmf(y) if self.reading == "count" else law.pdf(y)).mean(axis=0)

    def kernel(self, t, dt):
        table = np.linspace(-30, 30, 60001)
        cdf, centres = FAMILIES[self.noise][1].cdf(table), self.drift(np, GRID, t, dt)[:, None]
        jumps = [(1 - JUMP_CHANCE, 0), (JUMP_CHANCE, JUMP)] if self.place == "jump" else [(1, 0)]
        return sum(
            chance * np.diff(np.interp((EDGES - centres - jump) / (0.5 * np.sqrt(dt)), table, cdf))
            for chance, jump in jumps
        )

    def exact(self, data):
        times, y = data["time"].values, data["y"].values[:, 0]
        factors = [
            1.0 if np.isnan(value) else self.likelihood(value, t) for value, t in zip(y, times, strict=True)
        ]
        kernels = [[self.kernel(*step) for step in self.steps(*gap)] for gap in itertools.pairwise(times)]
        mass, filtered, total = np.diff(FAMILIES[self.initial][1].cdf(EDGES - 0.3)), [], 0.0
        for factor, gap in zip(factors, [[], *kernels], strict=True):
            for kernel in gap:
                mass = mass @ kernel
            total += np.log(evidence := (mass * factor).sum())
            filtered.append(mass := mass * factor / evidence)
        later, smoothed = np.ones(GRID.size), [filtered[-1]]
        for mass, factor, gap in zip(filtered[-2::-1], factors[::-1], kernels[::-1], strict=False):
            later = later * factor
            for kernel in gap[::-1]:
                later = kernel @ later
            smoothed.insert(0, mass * later / (mass @ later))
        return Exact(self.moments(filtered), self.moments(smoothed), total)

    def moments(self, masses):
        mean = np.array(masses) @ GRID
        return self.unit * np.array([mean, np.sqrt(np.array(masses) @ GRID**2 - mean**2)])


class Exact(NamedTuple):
    """The means and deviations, as (2, time), and the log likelihood."""

    filtered: np.ndarray
    smoothed: np.ndarray
    log_likelihood: float
