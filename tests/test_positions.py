"""Localisation puts each observation where it is at its time."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesda as bda
from bayesda import filters

SIZE, CYCLES = 12, 15


def sites(cycle):
    return (2 * np.arange(SIZE // 2) + 7 * cycle) % SIZE


class Ring(bda.Model):
    coordinates = property(lambda self: bda.Coordinates(np.arange(SIZE), period=SIZE))

    def initial(self):
        return numpyro.sample("x0", dist.Normal(jnp.zeros(SIZE), 1.0))

    def step(self, x, t, dt):
        return 0.6 * jnp.roll(x, 1) + 0.5 * x

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, 1.0))


class Roving(Ring):
    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[sites(t.astype(int))], 1.0))


class Declared(Roving):
    coordinates = property(lambda self: bda.Coordinates(np.arange(SIZE), sites(0), SIZE))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (Roving(), filters.LETKF(members=6, localisation=2.0)),
        pytest.param(Declared(), filters.LETKF(members=6, localisation=2.0), marks=pytest.mark.slow),
        pytest.param(Roving(), filters.EAKF(members=6, localisation=2.0), marks=pytest.mark.slow),
    ],
)
def test_moving_observations_equal_the_same_ones_under_a_mask(model, method):
    y, masked = np.random.default_rng(0).normal(size=(CYCLES, SIZE // 2)), np.full((CYCLES, SIZE), np.nan)
    # The EAKF takes components in turn, so only one is seen at a time.
    y[:, 1:] *= np.nan if isinstance(method, filters.EAKF) else 1
    for cycle in range(CYCLES):
        masked[cycle, sites(cycle)] = y[cycle]
    found = bda.assimilate(model, bda.observations(np.arange(CYCLES), y), method)
    expected = bda.assimilate(Ring(), bda.observations(np.arange(CYCLES), masked), method)
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=1e-9)


def placed(where):
    return type("Placed", (Ring,), {"coordinates": property(lambda self: where)})()


@pytest.mark.slow
def test_a_channel_is_periodic_one_way_only():
    points = np.array([(x, y) for x in range(4) for y in (-1, 0, 1)], float)
    data, method = bda.observations([0], np.ones((1, SIZE))), filters.LETKF(members=6, localisation=1.0)
    channel, wide = (
        bda.assimilate(placed(bda.Coordinates(points, period=(4, y))), data, method) for y in (np.inf, 99)
    )
    np.testing.assert_allclose(channel["mean"], wide["mean"], atol=1e-12)


def test_a_position_that_is_missing_is_named():
    model = placed(bda.Coordinates(np.where(np.arange(SIZE) == 3, np.nan, 1.0)))
    with pytest.raises(bda.InputError, match=r"coordinates.state\[3\] is nan"):
        bda.assimilate(model, bda.observations([0], np.ones((1, SIZE))), filters.LETKF(localisation=1.0))


def test_a_setting_of_the_wrong_kind_is_named():
    with pytest.raises(bda.InputError, match="GoldStandard.reference must be one of .*; got a Dataset"):
        bda.GoldStandard(reference=bda.observations([0], [1.0]))
