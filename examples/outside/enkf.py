"""An ensemble Kalman filter in NumPy. It knows nothing of bayesda: it reads a table and writes a netCDF file.

python enkf.py observations.csv estimate.nc MEMBERS SEED
"""

import sys

import numpy as np
import xarray as xr

source, target, size, seed = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
times, y = np.loadtxt(source, delimiter=",", skiprows=1, unpack=True)
rng, history = np.random.default_rng(seed), []
members = rng.normal([2.0, 0.0], 0.5, (size, 2))
for dt, observed in zip(np.diff(times, prepend=times[0]), y, strict=True):
    position, velocity = members.T
    velocity = velocity + dt * ((1 - position**2) * velocity - position) + rng.normal(0, 0.6 * dt**0.5, size)
    members = np.column_stack([position + dt * velocity, velocity])
    cov = np.cov(members.T)
    gain = cov[0] / (cov[0, 0] + 0.5**2)
    members = members + np.outer(observed + rng.normal(0, 0.5, size) - members[:, 0], gain)
    history.append(members)

ensemble = (("time", "member", "state"), np.array(history))
xr.Dataset({"ensemble": ensemble}, {"time": times, "state": ["position", "velocity"]}).to_netcdf(target)
