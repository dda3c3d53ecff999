import exponax
import jax

from ._jax import timed

STEPPER = exponax.stepper.NavierStokesVorticity(2, 2.0, 48, 0.005, diffusivity=0.01, order=4)


def _solved(vorticity):
    # Its velocity turns the other way, which the inputs' order of axes undoes.
    start = exponax.fft(vorticity[None])
    spectrum = jax.lax.scan(lambda w, _: (STEPPER.step_fourier(w), None), start, length=40)[0]
    return exponax.ifft(spectrum, num_points=48)[0]


def solve(vorticity, **_):
    return timed(_solved, vorticity)


def gradient(vorticity, **_):
    slope = timed(jax.grad(lambda w: (_solved(w) ** 2).mean()), vorticity)
    return lambda: (slope() * vorticity).sum()
