"""What an exact answer rests on is proved from the traced program."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesda as bda
from bayesda import filters
from bayesda.model.data import Record
from bayesda.problem.problem import Problem
from bayesda.programs.enclosure import AFFINE, WIDE, Enclosure, enclose

MATRIX = np.array([[2.0, 1.0, 0.0], [0.0, 3.0, 1.0], [1.0, 0.0, 4.0]])


def bump(x, centre, width):
    return jnp.maximum(0, 1 - abs(x - centre) / width)


class Cooling(bda.Model):
    centre: float = 273.0
    width: float = 2.0
    height: float = 1.5

    def initial(self):
        return numpyro.sample("x0", dist.Normal(300.0, 1.0))

    def step(self, x, t, dt):
        mean = x + 0.02 * (255 - x) + self.height * bump(x, self.centre, self.width)
        return numpyro.sample("x", dist.Normal(mean, 0.5))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, 3.0))


COOLED = bda.observations(np.arange(100), 255 + 45 * 0.98 ** np.arange(100))


@pytest.mark.parametrize("width", [2.0, 1e-6])
def test_kalman_refuses_a_kink_that_the_run_meets(width):
    with pytest.raises(bda.InputError, match="linear-Gaussian"):
        bda.assimilate(Cooling(width=width), COOLED, filters.Kalman())


def test_kalman_takes_a_kink_that_is_switched_off_or_out_of_reach():
    mean, variance = 300.0, 1.0
    for index, y in enumerate(COOLED["y"].values[:, 0]):
        mean, variance = (0.98 * mean + 5.1, 0.98**2 * variance + 0.25) if index else (mean, variance)
        mean, variance = mean + variance / (variance + 9) * (y - mean), 9 * variance / (variance + 9)
    for model in (Cooling(height=0.0), Cooling(centre=150.0)):
        estimate = bda.assimilate(model, COOLED, filters.Kalman()).isel(time=-1)
        assert (estimate["mean"].item(), estimate["variance"].item()) == pytest.approx((mean, variance))


@pytest.mark.slow
def test_a_run_that_is_carried_on_is_judged_where_it_stands():
    model, cold = Cooling(centre=230.0), bda.observations(np.arange(60), np.linspace(300, 215, 60))
    start = bda.assimilate(model, cold, filters.EKF())
    with pytest.raises(bda.InputError, match="linear-Gaussian"):
        bda.forecast(model, start, [60, 61], filters.Kalman())


@pytest.mark.slow
def test_the_reference_of_a_kinked_model_is_its_posterior():
    data = bda.simulate(Cooling(), np.arange(100))
    comparison = bda.compare(Cooling(), data, {"ekf": filters.EKF()})
    grid = np.linspace(240, 310, 1401)
    moved = 0.98 * grid + 5.1 + 1.5 * np.asarray(bump(grid, 273, 2))
    kernel, density, means = np.exp(-2 * (grid[:, None] - moved) ** 2), np.exp(-((grid - 300) ** 2) / 2), []
    for index, y in enumerate(data["y"].values[:, 0]):
        density = (kernel @ density if index else density) * np.exp(-((grid - y) ** 2) / 18)
        density /= density.sum()
        means.append(grid @ density)
    reference = comparison.results["reference"]
    assert "particle" in comparison.certificate.description
    assert (abs(reference["mean"][:, 0] - means) < 5 * np.sqrt(reference["variance"][:, 0] / 400)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "place", ["initial", "noise", "time", "observation", "its noise", "prior", "declared"]
)
def test_a_kink_is_found_wherever_it_lies(place):
    def kink(where, x):
        return bump(x, 0.3, 1e-5) if place == where else 0.0

    class Hiding(bda.Model):
        rate: float = 0.5
        conditioning_sites = ("u",) if place == "declared" else ()

        def initial(self):
            z = numpyro.sample("z", dist.Normal())
            return z + kink("initial", z)

        def step(self, x, t, dt):
            u = numpyro.sample("u", dist.Normal(kink("declared", x), 1.0))
            bend = (t == 4321) * (place == "time") + kink("prior", self.rate)
            return numpyro.sample("x", dist.Normal(0.5 * x + u + bend * jnp.sin(x), 1 + kink("noise", x)))

        def observe(self, x, t):
            return numpyro.sample("y", dist.Normal(x + kink("observation", x), 1 + kink("its noise", x)))

    record = Record.of(bda.observations(np.arange(9000), np.zeros(9000)))
    problem = Problem.with_unknowns(Hiding(rate=dist.Uniform() if place == "prior" else 0.5), record)
    assert not problem.is_linear
    if place == "declared":
        with pytest.raises(bda.InputError, match="not linear-Gaussian given"):
            filters.RaoBlackwellised().prepare(problem)


def degree(function):
    x, t = Enclosure.of(np.ones(3), WIDE, AFFINE), Enclosure.between(0.0, 5.0)
    return enclose(jax.make_jaxpr(function)(x.centre, t.centre), [x, t])[0].degree.max()


def test_linear_operations_are_known_to_be_so():
    def linear(x, t):
        x = jnp.linalg.solve(MATRIX, jnp.fft.irfft(jnp.fft.rfft(x) * jnp.exp(1j * t), 3)) / (1 + t)
        x = jnp.where(t > 2, x, jnp.roll(x, 1)).at[t.astype(int) % 3].add(x[0]) + 0 * jnp.sin(x) + x**1.0
        x = jax.lax.fori_loop(0, 4, lambda _, x: jnp.convolve(x, MATRIX[0], "same").cumsum(), x)
        x = jax.lax.while_loop(lambda c: c[0] < t, lambda c: (c[0] + 1, MATRIX @ c[1]), (0, x))[1]
        return jax.lax.cond(t > 1, jnp.negative, jnp.nan_to_num, jnp.clip(x, -jnp.inf, jnp.inf) - x.mean())

    assert degree(linear) == AFFINE


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: jnp.interp(jnp.array([0.5, 1.7]), jnp.arange(3.0), x),
        lambda x, t: jnp.interp(jnp.array([0.5, 1.7]) + t, jnp.arange(3.0), x, period=3),
        lambda x, t: jnp.polyval(x, t),
        lambda x, t: x.at[1].multiply(t).at[0].subtract(x[1]),
        lambda x, t: jax.scipy.linalg.cho_solve((MATRIX * t, True), jnp.gradient(x)),
    ],
)
def test_so_are_those_of_the_libraries(function):
    assert degree(function) == AFFINE


def test_other_operations_are_not():
    functions = [
        lambda x, t: jnp.sort(x),
        lambda x, t: x.max(),
        lambda x, t: x.prod(),
        lambda x, t: jnp.polyval(MATRIX[0], x),
        lambda x, t: jnp.linalg.cholesky(jnp.diag(x)),
        lambda x, t: x.at[0].max(2.0),
        lambda x, t: x @ x,
        lambda x, t: 1 / x,
        lambda x, t: x.astype(int) * 1.0,
        lambda x, t: jax.lax.stop_gradient(x),
        lambda x, t: jnp.asarray(MATRIX)[x[0].astype(int)],
        lambda x, t: jnp.linalg.solve(MATRIX + x, jnp.ones(3)),
        lambda x, t: jnp.interp(x, MATRIX[:, 0].cumsum() + np.arange(3), MATRIX[0]),
        lambda x, t: x.at[0].multiply(x[1]),
        lambda x, t: jax.lax.while_loop(lambda x: x[0] < 3, lambda x: x + 1, x),
        lambda x, t: jax.lax.fori_loop(0, 3, lambda _, c: c * x, jnp.ones(3)),
        lambda x, t: jax.lax.cond(x[0] > 7, lambda: x, lambda: -x),
    ]
    assert all(degree(function) > AFFINE for function in functions)


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: MATRIX @ a - 2.0,
    lambda a, b: jnp.maximum(a, b),
    lambda a, b: abs(a - 1.5),
    lambda a, b: jnp.where(a > 2.0, b, 3 * a),
    lambda a, b: jnp.clip(a, -4.0, 6.0),
    lambda a, b: jnp.where((a > 0.9) & (b < 0.5) | (a > 9.0), a, b),
    lambda a, b: jnp.exp(-((a - 40) ** 2)),
    lambda a, b: a / (2 + b**2),
    lambda a, b: jnp.floor(a / 8)[::-1],
]


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=4
    ),
    st.sampled_from([0.01, 0.4, 30.0]),
)
def test_an_enclosure_holds_every_value_and_is_affine_only_if_they_are(steps, radius):
    def function(x):
        values = [x, jnp.array([0.0, 1.0, -2.0])]
        for operation, a, b in steps:
            values.append(operation(values[-1 - a % len(values)], values[b % len(values)]))
        return values[-1]

    (found,) = enclose(jax.make_jaxpr(function)(np.ones(3)), [Enclosure.of(np.ones(3), radius, AFFINE)])
    a, b = 1 + radius * np.random.default_rng(0).uniform(-1, 1, (2, 200, 3))
    first, second, middle = map(jax.vmap(function), (a, b, (a + b) / 2))
    slack = 1e-12 * (1 + abs(first) + abs(second))
    assert (abs(first - found.centre) <= found.radius + slack).all()
    assert ((abs(first + second - 2 * middle) <= slack) | (found.degree > AFFINE)).all()
