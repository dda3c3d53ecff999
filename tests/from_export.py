"""The benchmark's models and two filters, written from the exported files alone.

Nothing here imports bayesda or JAX, so agreement with an export shows that its README says enough.
"""

import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

Moments = tuple[np.ndarray, np.ndarray | float]


class Export(NamedTuple):
    setup: dict
    times: np.ndarray
    observations: np.ndarray


class Model(NamedTuple):
    """Each part maps a state at the first time, and the export, to a mean and its noise's variance."""

    step: Callable[[np.ndarray, Export], Moments]
    observation: Callable[[np.ndarray, Export], Moments]


def read(folder, tuning=False) -> Export:
    folder = Path(folder)
    record = folder / "tuning" if tuning else folder
    table = np.loadtxt(record / "observations.csv", delimiter=",", skiprows=1, encoding="utf-8")
    return Export(json.loads((folder / "setup.json").read_text("utf-8")), table[:, 0], table[:, 1:])


def rk4(rate, x, h):
    a = rate(x)
    b = rate(x + h / 2 * a)
    c = rate(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))


def etdrk4(linear, nonlinear, v, h):
    # Averaging over a circle avoids the coefficients' cancellation near zero (Kassam and Trefethen 2005).
    z = h * linear[..., None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    q, first, middle, last = (
        h * term.mean(-1).real
        for term in (
            (np.exp(z / 2) - 1) / z,
            (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
            (2 + z + np.exp(z) * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
        )
    )
    half = np.exp(h * linear / 2)
    at_v = nonlinear(v)
    a = half * v + q * at_v
    at_a = nonlinear(a)
    at_b = nonlinear(half * v + q * at_a)
    at_c = nonlinear(half * a + q * (2 * at_b - at_v))
    return half**2 * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c


def paired(x):
    return x[::2] + 1j * x[1::2]


def unpaired(z):
    return np.column_stack([z.real, z.imag]).ravel()


def observed(sites, variance):
    return lambda x, _: (x[sites], variance)


def lorenz63(x, _):
    def rate(state):
        x, y, z = state
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    return rk4(rate, x, 0.01), 0.05**2


def lorenz96(x, _=None, forcing=8.0):
    def rate(x):
        roll = partial(np.roll, x, axis=-1)
        return (roll(-1) - roll(2)) * roll(1) - x + forcing

    return rk4(rate, x, 0.05), 0.1**2


def lorenz96_forcing(x, _):
    mean, variance = lorenz96(x[:40], forcing=x[40])
    return np.append(mean, x[40]), np.append(np.full(40, variance), 0.0)


def kuramoto_sivashinsky(u, _):
    k = 2 * np.pi * np.arange(17) / 22
    factor = np.append(-0.5j * k[:16], 0)
    v = etdrk4(k**2 - k**4, lambda v: factor * np.fft.rfft(np.fft.irfft(v) ** 2), np.fft.rfft(u), 0.25)
    return np.fft.irfft(v), 0.05**2


def navier_stokes(x, export):
    k1, k2 = np.array([re.findall(r"-?\d+", name) for name in export.setup["variables"][::2]], int).T
    size = np.hypot(k1, k2)
    forcing = np.where((np.abs(k1) == 5) & (k1 == k2), np.pi * size / 2, 0)

    def on_grid(c):
        spectrum = np.zeros((48, 48), complex)
        spectrum[k1, k2], spectrum[-k1, -k2] = c, c.conj()
        return np.fft.ifft2(spectrum, norm="forward").real

    def nonlinear(c):
        u1, u2 = on_grid(-1j * k2 / size * c), on_grid(1j * k1 / size * c)
        gradient = -1j * np.pi**2 * size * c
        advection = u1 * on_grid(k1 * gradient) + u2 * on_grid(k2 * gradient)
        return np.fft.fft2(advection, norm="forward")[k1, k2] / (np.pi * size) + forcing

    c = etdrk4(-0.01 * np.pi**2 * size**2, nonlinear, paired(x) / np.sqrt(2), 0.005)
    return np.sqrt(2) * unpaired(c), 0.0


def ricker(n, _):
    mean = n * np.exp(3.8 - n)
    return mean, (0.3 * mean) ** 2


def two_modes(x, export):
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * export.setup["check"]["time"]), 10.0


def spekf(x, export):
    (u, b), gamma = paired(x[:4]), x[4]
    t, h, d = export.setup["check"]["time"], 0.1, 0.5
    g = (1 - np.exp(-d * h)) / d
    s = np.sqrt((1 - np.exp(-2 * d * h)) / (2 * d))
    p = g**2 / (2 * s)
    q = np.sqrt((h - g - d * g**2 / 2) / d**2 - p**2)
    growth = np.exp(-(0.55 * h + g * (gamma - 0.55)))
    new_b = np.exp((-0.4 + 1j) * h) * b
    carried = growth * np.exp(1.78j * h) * (u + h / 2 * (b + np.exp(0.15j * t)))
    new_u = carried + h / 2 * (new_b + np.exp(0.15j * (t + h)))
    b_variance = 0.4**2 * (1 - np.exp(-0.8 * h)) / 0.8 / 2
    # Noise reaches u by three independent routes: the damping, the forcing and its own.
    u_variance = (
        (0.5 * unpaired(carried)) ** 2 * (p**2 + q**2)
        + (h / 2) ** 2 * b_variance
        + 0.1**2 * h * (1 + growth**2) / 4
    )
    mean = np.r_[unpaired(new_u), unpaired(new_b), 0.55 + np.exp(-d * h) * (gamma - 0.55)]
    return mean, np.r_[u_variance, b_variance, b_variance, (0.5 * s) ** 2]


WAVENUMBERS = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
FREQUENCIES = np.sqrt(1 + (WAVENUMBERS**2).sum(1))


def tracer_flow(x, _):
    h = 0.05
    waves = np.exp((-0.05 + 1j * FREQUENCIES) * h) * paired(x[2:])
    variance = (1 - np.exp(-0.1 * h)) * np.repeat([0.3, 0.05], [2, 10])
    return np.r_[np.exp(-0.05 * h) * x[:2], unpaired(waves)], variance


def tracer_positions(x, export):
    """The positions at the time after the state's."""
    h, s, (k1, k2) = 0.05, FREQUENCIES, WAVENUMBERS.T
    c1, c2 = np.vstack([(0, 1), WAVENUMBERS[1:]]).T
    b, g = np.repeat([0, x[0], x[1]], [1, 2, 2]), np.sqrt(2) * paired(x[2:])
    modes = (b * np.array([-1j * k2, 1j * k1]) + g * np.array([1j * c2 + s * c1, -1j * c1 + s * c2])) / s
    start = export.observations[round(export.setup["check"]["time"] / h)].reshape(5, 2)
    velocity = (np.exp(1j * start @ WAVENUMBERS.T) @ modes.T).real
    return (start + h * velocity).ravel(), 0.2**2 * h


MODELS: dict[str, Model] = {
    "kuramoto-sivashinsky": Model(kuramoto_sivashinsky, observed(np.s_[::2], 1.0)),
    "lorenz63-noisy": Model(lorenz63, observed(np.s_[:], 2.0)),
    "lorenz96-forcing": Model(lorenz96_forcing, observed(np.s_[:40], 1.0)),
    "lorenz96-half": Model(lorenz96, observed(np.s_[::2], 1.0)),
    "lorenz96-heavy-tails": Model(lorenz96, observed(np.s_[:], 1.0)),
    "lorenz96-noisy": Model(lorenz96, observed(np.s_[:], 1.0)),
    "navier-stokes": Model(navier_stokes, observed(np.s_[:], 0.0016)),
    "ricker": Model(ricker, lambda n, _: (10 * n, 10 * n)),
    "spekf": Model(spekf, observed(np.s_[:2], 0.025)),
    "tracers": Model(tracer_flow, tracer_positions),
    "two-modes": Model(two_modes, lambda x, _: (x**2 / 20, 1.0)),
}


def checked(folder) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Pairs of (the value computed here, the one in the export's `check`)."""
    export = read(folder)
    check = export.setup["check"]
    pairs = {}
    for part, moments in MODELS[export.setup["task"]]._asdict().items():
        mean, variance = moments(np.array(check["state"]), export)
        pairs[f"{part} mean"] = mean, np.array(check[part]["mean"])
        pairs[f"{part} variance"] = np.full(mean.shape, variance), np.array(check[part]["variance"])
    return pairs


def lorenz96_noisy(folder, tuning):
    """The times, observations and prior. The filters below take H = R = I, as only this task allows."""
    setup, times, observations = read(folder, tuning)
    if setup["task"] != "lorenz96-noisy":
        raise ValueError(f"These filters are for lorenz96-noisy, but {folder} holds {setup['task']}.")
    return times, observations, np.array(setup["prior"]["mean"]), np.array(setup["prior"]["variance"])


def ekf(folder, covariance_inflation, tuning=False) -> xr.Dataset:
    """The extended Kalman filter, with its covariance inflated before each forecast."""
    times, observations, mean, variance = lorenz96_noisy(folder, tuning)
    covariance, identity = np.diag(variance), np.eye(mean.size)
    means, covariances = [], []
    for y in observations:
        gain = np.linalg.solve(covariance + identity, covariance).T
        mean = mean + gain @ (y - mean)
        covariance = covariance - gain @ covariance
        covariance = (covariance + covariance.T) / 2
        means.append(mean)
        covariances.append(covariance)
        # A complex step subtracts nothing, so the Jacobian is exact to round-off.
        stepped, noise = lorenz96(mean + 1e-30j * identity)
        mean, jacobian = stepped[0].real, stepped.imag.T / 1e-30
        covariance = covariance_inflation * jacobian @ covariance @ jacobian.T + noise * identity
    return xr.Dataset(
        {
            "mean": (("time", "state"), np.array(means)),
            "covariance": (("time", "state_row", "state_column"), np.array(covariances)),
        },
        {"time": times},
    )


def gaspari_cohn(r):
    """The taper at `r` half-widths."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.select([r <= 1, r < 2], [near, far])


def letkf(folder, seed, members, inflation, localisation, tuning=False) -> xr.Dataset:
    """The LETKF of Hunt et al. (2007), with its anomalies inflated after each analysis."""
    times, observations, mean, variance = lorenz96_noisy(folder, tuning)
    rng = np.random.default_rng(seed)
    apart = np.abs(np.subtract.outer(np.arange(mean.size), np.arange(mean.size)))
    taper = gaspari_cohn(np.minimum(apart, mean.size - apart) / localisation)
    ensemble = rng.normal(mean, np.sqrt(variance), (members, mean.size))
    analyses = []
    for y in observations:
        mean = ensemble.mean(0)
        anomalies = ensemble - mean
        weighted = anomalies * taper[:, None, :]
        values, vectors = np.linalg.eigh((members - 1) * np.eye(members) + weighted @ anomalies.T)
        # Each site needs only its own anomalies, so no transform matrix is formed.
        own = np.einsum("smk,ms->sk", vectors, anomalies)
        innovation = np.einsum("smk,sm->sk", vectors, weighted @ (y - mean))
        anomalies = np.einsum("smk,sk->ms", vectors, own * np.sqrt((members - 1) / values))
        ensemble = mean + (own * innovation / values).sum(1) + inflation * anomalies
        analyses.append(ensemble)
        stepped, noise = lorenz96(ensemble)
        ensemble = rng.normal(stepped, np.sqrt(noise))
    return xr.Dataset({"ensemble": (("time", "member", "state"), np.array(analyses))}, {"time": times})
