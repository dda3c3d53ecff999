"""KL from the posterior of each filter in the three SPEKF experiments, as medians over five seeds."""

import pandas as pd

from bayesda.experiments import catalogue, running, settings

SEEDS = range(5)

for name in ("spekf-1", "spekf-2", "spekf-3"):
    rows = []
    for seed in SEEDS:
        comparison = running.run(settings.load(catalogue.locate(name), {"seed": seed}))
        rows.append({**comparison.scores["kl"], "floor": comparison.scores["kl_floor"].iloc[0]})
        checks = {check.name: check.found for check in comparison.certificate.checks}
        print(
            name, seed, comparison.certified, checks["Particles"], checks["Agreement"], sep=" | ", flush=True
        )
    print(
        pd.DataFrame(rows).agg(["median", "min", "max"]).to_string(float_format="{:.3g}".format), flush=True
    )
