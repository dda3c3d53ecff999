import numpy as np
import particles
from particles import state_space_models
from particles.collectors import Moments


def bootstrap(y, **_):
    model = state_space_models.StochVol(mu=-1.0, rho=0.97, sigma=0.18)

    def run():
        np.random.seed(0)
        smc = particles.SMC(state_space_models.Bootstrap(model, y[:, 0]), N=10_000, collect=[Moments()])
        smc.run()
        return np.array([[moments["mean"]] for moments in smc.summaries.moments])

    return run
