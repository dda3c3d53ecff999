"""A step of two-layer flow on 64² points, beside pyqg-jax. Both are in float64 on one core.

Ours is ETDRK4, with four tendencies a step. pyqg-jax's is Adams-Bashforth, with one.
"""

import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.environ["JAX_ENABLE_X64"] = "1"

import jax
import numpy as np
import pyqg_jax

import bayesda as bda

STEPS = 200


def repeated(step, start):
    run = jax.jit(lambda x: jax.lax.scan(lambda x, _: (step(x), None), x, length=STEPS)[0])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run(start)))

    def seconds():
        began = time.process_time()
        jax.block_until_ready(run(start))
        return (time.process_time() - began) / STEPS

    return seconds


model = bda.models.TwoLayerQG(resolution=64)
ours = repeated(lambda x: model.step(x, 0.0, 0.005), bda.free_run(model, 0, 0.02, spin_up=5).to_numpy()[0])
flow = pyqg_jax.qg_model.QGModel(nx=64, precision=pyqg_jax.state.Precision.DOUBLE)
peer = pyqg_jax.steppers.SteppedModel(flow, pyqg_jax.steppers.AB3Stepper(dt=3600.0))
theirs = repeated(peer.step_model, peer.create_initial_state(jax.random.key(0)))
own, other = 1e3 * np.min([[ours(), theirs()] for _ in range(10)], axis=0)
print(f"a step: {own:.2f} ms, pyqg-jax {other:.2f} ms, ratio {other / own:.1f}")
