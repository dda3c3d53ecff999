"""DAPPER's own Lorenz-96 set-up, timed with its statistics and progress bar off."""

from unittest import mock

import dapper
import numpy as np
from dapper import da_methods, mods
from dapper.mods.Lorenz96.sakov2008 import HMM
from dapper.stats import Stats
from dapper.tools import progressbar

progressbar.disable_progbar = True
dapper.rc.comps.error_only = True


def _filtering(method):
    def case(y, truth, **_):
        HMM.tseq = mods.Chronology(0.05, dko=1, Ko=len(y) - 2, BurnIn=20)

        def means():
            dapper.set_seed(3000)
            method.assimilate(HMM, truth, y[1:])
            return np.vstack([truth[:1], method.stats.mu.a])

        def run():
            with mock.patch.object(Stats, "assess", lambda *arguments, **options: None):
                means()
            return means

        return run

    return case


ekf = _filtering(da_methods.ExtKF(infl=10))
enkf = _filtering(da_methods.EnKF("PertObs", N=40, infl=1.06))
etkf = _filtering(da_methods.EnKF("Sqrt", N=40, infl=1.02, rot=True))
letkf = _filtering(da_methods.LETKF(N=7, infl=1.04, rot=True, loc_rad=4))
