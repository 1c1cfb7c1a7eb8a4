import jax
import jax.numpy as jnp
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter
from harness import serve


def summed(x, t):
    return sum(x[i] * jnp.exp(-x[i + 1] * t) for i in range(0, len(x), 2))[None]


def each(x, t):
    return x[::2] * jnp.exp(-x[1::2] * t)


def unscented(problem):
    jax.config.update("jax_enable_x64", problem.x64)
    times, values = jnp.asarray(problem.times), jnp.atleast_3d(problem.values)
    channels = values.shape[2]
    model = ParamsNLGSSM(
        initial_mean=jnp.asarray(problem.initial_mean),
        initial_covariance=jnp.diag(problem.first_sd**2),
        dynamics_function=lambda x, t: x,
        dynamics_covariance=jnp.diag(problem.process_sd**2),
        emission_function=each if channels > 1 else summed,
        emission_covariance=problem.noise_sd**2 * jnp.eye(channels),
    )

    def last_mean(readings):
        rule = UKFHyperParams(alpha=1.0, beta=2, kappa=0)
        return unscented_kalman_filter(model, readings, rule, times, ["filtered_means"]).filtered_means[-1]

    run = jax.jit(jax.vmap(last_mean))
    return lambda: run(values)


serve(unscented=unscented)
