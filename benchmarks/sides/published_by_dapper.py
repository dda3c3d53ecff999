"""Prints the seconds that one of DAPPER's methods takes on a record, and its score there."""

import importlib
import json
import sys
import time
from unittest import mock

import dapper
import numpy as np
from dapper import da_methods, mods
from dapper.stats import Stats
from dapper.tools import progressbar

progressbar.disable_progbar = dapper.rc.comps.error_only = True
record, (set_up, name, settings) = np.load(sys.argv[1]), json.loads(sys.argv[2])
HMM = importlib.import_module(f"dapper.mods.{set_up}").HMM
if name == "LNETF":
    # DAPPER 1.9's LNETF passes its localiser a time, and the localiser has no such argument.
    localiser = HMM.Obs(0).localizer
    HMM.Obs(0).localizer = lambda radius, direction, time, taper: localiser(radius, direction, taper)
steps, seconds = round(float(record["interval"]) / HMM.tseq.dt), []
# A short run first, for anything that it compiles.
for cycles in (60, len(record["y"]) - 1):
    HMM.tseq = mods.Chronology(HMM.tseq.dt, dko=steps, Ko=cycles - 1, BurnIn=0)
    # It takes its climatology from the truth, which it wants at every step.
    truth = np.repeat(record["truth"], steps, axis=0)[: HMM.tseq.K + 1]
    with mock.patch.object(Stats, "assess", lambda *arguments, **options: None):
        began = time.perf_counter()
        getattr(da_methods, name)(**settings).assimilate(HMM, truth, record["y"][1 : cycles + 1])
        seconds.append(time.perf_counter() - began)
(method := getattr(da_methods, name)(**settings)).assimilate(HMM, truth, record["y"][1:])
errors = np.sqrt(((method.stats.mu.a - record["truth"][1:]) ** 2).mean(axis=1))
print(seconds[-1], errors[round(20 / float(record["interval"])) :].mean())
