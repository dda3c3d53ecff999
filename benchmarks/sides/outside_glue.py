"""DAPPER's ETKF and filterpy's EKF on the data of outside.py. Each writes a file for bayesda to score."""

import sys
from unittest import mock

import dapper
import numpy as np
import xarray as xr
from dapper import da_methods, mods
from dapper.mods.Lorenz63 import step
from dapper.stats import Stats
from dapper.tools import progressbar
from filterpy.kalman import ExtendedKalmanFilter

progressbar.disable_progbar = True
times, y, truth = (np.load("data.npz")[name] for name in ("times", "y", "truth"))
START, DT, H = np.array([1.509, -1.531, 25.46]), times[1], np.eye(3)[:1]


def dapper_etkf(seed):
    dynamics = mods.Operator(3, step, noise=2)
    observed = mods.Operator(**mods.partial_Id_Obs(3, np.array([0])), noise=2)
    chronology = mods.Chronology(DT, dko=1, Ko=len(times) - 2, BurnIn=0)
    model = mods.HiddenMarkovModel(dynamics, observed, chronology, mods.GaussRV(mu=START, C=2))
    dapper.set_seed(1 + seed)
    # DAPPER keeps no members, but shows them to its statistics. The last at each time are the analysis.
    members = {}
    with mock.patch.object(Stats, "assess", lambda _, k, *stage, E: members.update({k: E.copy()})):
        da_methods.EnKF("Sqrt", N=20, infl=1.02).assimilate(model, truth, y[1:])
    ensemble = (("time", "member", "state"), list(members.values()))
    xr.Dataset({"ensemble": ensemble}, {"time": times}).to_netcdf(f"dapper-{seed}.nc")


def filterpy_ekf():
    ekf, means, covariances = ExtendedKalmanFilter(3, 1), [], []
    ekf.x, ekf.P, ekf.Q, ekf.R = START, 2 * np.eye(3), 2 * DT * np.eye(3), 2 * np.eye(1)
    for observed in y[1:]:
        later, ekf.F = step(ekf.x, 0, DT), step(ekf.x + 1e-30j * np.eye(3), 0, DT).imag.T / 1e-30
        ekf.predict()
        ekf.x = later
        ekf.update(observed, lambda x: H, lambda x: H @ x)
        means.append(ekf.x)
        covariances.append(ekf.P)
    moments = {"mean": (("time", "state"), means), "covariance": (("time", "state", "column"), covariances)}
    xr.Dataset(moments, {"time": times[1:]}).to_netcdf("filterpy.nc")


for seed in range(int(sys.argv[1])):
    dapper_etkf(seed)
filterpy_ekf()
