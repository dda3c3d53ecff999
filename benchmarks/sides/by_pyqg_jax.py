import jax
import pyqg_jax

from ._jax import timed


def qg_steps(**_):
    flow = pyqg_jax.qg_model.QGModel(nx=64, precision=pyqg_jax.state.Precision.DOUBLE)
    model = pyqg_jax.steppers.SteppedModel(flow, pyqg_jax.steppers.AB3Stepper(dt=3600.0))

    def run(state):
        return jax.lax.scan(lambda state, _: (model.step_model(state), None), state, length=200)[0]

    return timed(run, model.create_initial_state(jax.random.key(0)))
