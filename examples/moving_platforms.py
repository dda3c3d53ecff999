"""Two fields on a grid, seen by moving platforms of two kinds: python examples/moving_platforms.py [FOLDER]

A current carries a temperature anomaly and a dye round a periodic box, and warm water makes dye. Floats
measure the temperature as they drift, and ships measure the dye along their lanes. Their reports are written
as a table with one observation a row, read back as points, and assimilated.
"""

import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.ndimage import map_coordinates

import bayesda as bda


class Ocean(bda.Model):
    size: int = 32
    noise: float = 0.15

    def patches(self, name):
        """A smooth random field of unit variance."""
        k = 2 * np.pi * np.fft.fftfreq(self.size)
        spectrum = np.exp(-8 * (k[:, None] ** 2 + k**2))
        white = numpyro.sample(name, dist.Normal().expand((self.size, self.size)))
        return jnp.fft.ifft2(jnp.fft.fft2(white) * spectrum).real / np.sqrt(np.mean(spectrum**2))

    def initial(self):
        return {"temperature": self.patches("temperature"), "dye": self.patches("dye")}

    def step(self, x, t, dt):
        y, east = np.indices((self.size, self.size))
        upstream = [y - 0.3 * dt, east - dt * (0.5 + 0.5 * np.sin(2 * np.pi * y / self.size))]
        warm, dye = (map_coordinates(x[name], upstream, order=1, mode="wrap") for name in x)
        spread = self.noise * jnp.sqrt(dt)
        return {
            "temperature": warm + spread * self.patches("heating"),
            "dye": dye + 0.1 * dt * (warm - dye) + spread * self.patches("spills"),
        }

    def observe(self, x, t):
        east, north = self.input("position", t).T
        warm, dye = (map_coordinates(x[name], [north, east], order=1, mode="wrap") for name in x)
        seen = jnp.where(self.input("field", t, equals="dye"), dye, warm)
        return numpyro.sample("reports", dist.Normal(seen, self.input("error", t)))

    @property
    def coordinates(self):
        grid = np.stack(np.meshgrid(*[np.arange(self.size)] * 2), axis=-1)
        return bda.Coordinates(grid, period=self.size)


def schedule(size, times, platforms, share=0.8, seed=0):
    """Where each platform is when it reports, which it does at a `share` of the times."""
    rng = np.random.default_rng(seed)
    is_ship = np.arange(platforms) % 2 == 1
    speed = np.where(is_ship[:, None], rng.normal(0, 2, (platforms, 2)), [0.5, 0.3])
    moves = speed + rng.normal(0, 0.2, (times, platforms, 2))
    track = (rng.uniform(0, size, (platforms, 2)) + moves.cumsum(axis=0)) % size
    table = pd.DataFrame({"day": np.arange(times).repeat(platforms), "value": 0.0})
    table[["east", "north"]] = track.reshape(-1, 2)
    table["kind"] = np.tile(np.where(is_ship, "dye", "temperature"), times)
    table["sd"] = np.tile(np.where(is_ship, 0.4, 0.2), times)
    return table[rng.random(len(table)) < share]


def points(source):
    options = {"position": ["east", "north"], "value": "value", "error": "sd", "field": "kind"}
    return bda.read_points(source, time="day", date_format="number", **options)


def twin_data(model, table, folder):
    """Simulate the reports, write them as an archive would, and read them back beside the truth."""
    planned = points(table)
    simulated = bda.simulate(model, planned["time"], inputs=planned)
    values = simulated["y"].to_numpy()
    table.assign(value=values[~np.isnan(values)]).to_csv(folder / "reports.csv", index=False)
    return points(folder / "reports.csv").assign(truth=simulated["truth"])


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp())
    folder.mkdir(parents=True, exist_ok=True)
    model = Ocean()
    data = twin_data(model, schedule(model.size, 30, 60), folder)
    methods = {
        "LETKF": bda.filters.LETKF(20, localisation=5.0, inflation=1.03),
        "ETKF": bda.filters.ETKF(20, inflation=1.03),
    }
    # A reference for 2,048 variables would take long, so the filters are scored against the truth.
    comparison = bda.compare(model, data, methods, gold_standard=bda.GoldStandard(reference="none"))
    print(comparison)
    print(bda.unpack(comparison.estimates["LETKF"]["mean"]))
    print("The report is", comparison.report(folder, overwrite=True))
