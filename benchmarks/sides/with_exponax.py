"""ETDRK4 in float64, kept in Fourier space for the whole compiled loop, without dealiasing."""

import jax

jax.config.update("jax_enable_x64", True)

import equinox  # noqa: E402
import exponax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
from protocol import serve  # noqa: E402


class Infection(exponax.nonlin_fun.BaseNonlinearFun):
    def __call__(self, modes):
        S, I = self.ifft(modes)
        return self.fft(jnp.stack([1 - S - 42 * S * I**2, 42 * S * I**2 - 2.8 * I]))


class Prey(exponax.BaseStepper):
    def _build_linear_operator(self, derivative):
        laplacian = exponax.spectral.build_laplace_operator(derivative)
        return jnp.concatenate([6 * laplacian, laplacian])

    def _build_nonlinear_fun(self, derivative):
        return Infection(2, self.num_points)


def prepare(task, start):
    n, dt = start.shape[1], task["dt"]
    if task["variant"] == "turing":
        stepper = Prey(2, 64.0, n, dt, num_channels=2, order=4)
    else:
        stepper = exponax.stepper.reaction.GrayScott(
            2, 2.5, n, dt, order=4, dealiasing_fraction=1.0
        )
    loop = equinox.filter_jit(exponax.RepeatedStepper(stepper, task["steps"]))
    state = jnp.asarray(start)
    return lambda: loop(state).block_until_ready()


serve(prepare)
