import jax.numpy as jnp
from dynamax.linear_gaussian_ssm import LinearGaussianSSM, lgssm_filter
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

from ._jax import lorenz96, timed


def kalman(y, F, Q, **_):
    return dense_kalman(y, F, Q, jnp.eye(2, 4), jnp.eye(2))


def dense_kalman(y, F, Q, H, R, **_):
    params, _ = LinearGaussianSSM(4, 2).initialize(
        initial_mean=jnp.zeros(4),
        initial_covariance=jnp.eye(4),
        dynamics_weights=jnp.asarray(F),
        dynamics_covariance=jnp.asarray(Q),
        emission_weights=jnp.asarray(H),
        emission_covariance=jnp.asarray(R),
    )

    def run(params, y):
        result = lgssm_filter(params, y)
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik

    return timed(run, params, y)


def noisy_ekf(y, **_):
    eye = jnp.eye(40)
    params = ParamsNLGSSM(eye[0], 0.001 * eye, lorenz96, 0.01 * eye, lambda x: x, eye)

    def run(y):
        result = extended_kalman_filter(params, y, output_fields=["filtered_means"])
        return result.filtered_means, result.marginal_loglik

    return timed(run, y)
