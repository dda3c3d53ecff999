"""The lecture's first part: sparse regular observations of advection and diffusion."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesda as bda

from ._running import errors, listed, over_seeds

_FLAT = {"model.spectrum_slope": 0.0}
_UNIFORM = _FLAT | {"model.diffusion": 0.0, "model.damping": 0.01}
_UNOBSERVABLE = _UNIFORM | {"data.interval": 2 * np.pi / 41}
CASES = {
    "A": {},
    "B": _FLAT | {"data.interval": 0.005},
    "C": _UNIFORM,
    "D": _UNOBSERVABLE,
    "E": _UNOBSERVABLE,
}
# An independent prototype of ours: fdkf, sdaf and reduced, as means over 4 seeds.
PROTOTYPE = {
    "A": (0.740, 0.741, 0.750),
    "B": (6.11, 7.32, 11.5),
    "C": (1.071, 1.63, 9.2),
    "D": (8.7, 11.0, 12.9),
    "E": (26.8, 11.0, 12.9),
}


def conduct(study: Any) -> None:
    seeds = 2 if study.quick else 5
    runs = {
        case: over_seeds(study, f"advection-{case}-{seeds}", seeds, partial(_run, study, case))
        for case in CASES
    }
    table = pd.DataFrame({case: scores.mean() for case, scores in runs.items()}).T
    study.table("advection", table.rename_axis("case"))
    for case, text, names, low, high in (
        ("A", "With a -5/3 spectrum, SDAF is as accurate as FDKF", ["sdaf", "fdkf"], 0.95, 1.05),
        ("A", "There, an ETKF of 150 members diverges", ["etkf", "fdkf"], 2, np.inf),
        ("B", "With a flat spectrum and short intervals, FDKF beats SDAF", ["sdaf", "fdkf"], 1.05, np.inf),
        (
            "D",
            "At an unobservable interval SDAF beats FDKF, if the prior is right",
            ["fdkf", "sdaf"],
            1.05,
            np.inf,
        ),
        ("E", "The same, if the prior misses the resonant response", ["fdkf", "sdaf"], 1.05, np.inf),
    ):
        ratio = runs[case][names[0]] / runs[case][names[1]]
        band = f"their ratio from {low:g} to {high:g}" if high < np.inf else f"their ratio over {low:g}"
        measured = listed(table.loc[case, names])
        ours = "wrong prior" if case == "E" else ""
        study.claim(f"{text} (case {case})", "yes", measured, ratio.between(low, high), band, ours=ours)
    ratios = table[["fdkf", "sdaf", "reduced"]].to_numpy() / list(PROTOTYPE.values())
    own = (table["fdkf"] / table["fdkf spread"])[["A", "B", "C"]].to_numpy()
    for claim, values, margin in (
        ("Errors in cases A to E over an independent prototype's", ratios, 0.1),
        ("FDKF's error over its own spread, in cases A to C", own, 0.05),
    ):
        holds, measured = bool((abs(values - 1) <= margin).all()), f"{values.min():.3f} to {values.max():.3f}"
        study.claim(claim, "–", measured, holds, f"means over seeds within {margin:.0%} of 1")


def _run(study: Any, case: str, seed: int) -> dict[str, float]:
    changes = CASES[case] | {"seed": seed, "spin_up": 0.0, "data.count": 400 if study.quick else 1000}
    model, data, methods = study.set_up("advection", changes)
    if case == "E":
        response = np.outer((model.modes.f_amp / model.modes.damping).real, [1, 0]).ravel()
        data = bda.simulate(model, data["time"], seed, initial=data["truth"][0].to_numpy() + response)
    # A cycle is a forecast and then an update. Updating the prior itself would bypass SDAF.
    data["y"][0] = np.nan
    if case not in "AD":
        del methods["etkf"]
    variance = bda.assimilate(model, data, methods["fdkf"])["variance"][100:]
    spread = float(variance.sum("state").mean()) ** 0.5
    return errors(model, data, methods, 100, seed) | {"fdkf spread": spread}
