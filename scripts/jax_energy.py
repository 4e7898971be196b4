"""The base energy in JAX, in the fastest form found for it."""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def spline_weights(t):
    return (
        (1 - t) ** 3 / 6,
        (3 * t**3 - 6 * t**2 + 4) / 6,
        (-3 * t**3 + 3 * t**2 + 3 * t + 1) / 6,
        t**3 / 6,
    )


def jax_energy(energy):
    """A fastchill `Energy` as a JAX function of the state. The warp is 16 separate gathers."""
    scene = energy.scene
    (height, width), (rows, columns) = scene.grid, np.indices(scene.window)
    q_rows, q_columns = (
        2 * np.pi * np.fft.fftfreq(height)[:, None],
        2 * np.pi * np.fft.rfftfreq(width),
    )
    spline = (4 + 2 * np.cos(q_rows)) * (4 + 2 * np.cos(q_columns)) / 36
    # A real transform holds each of these columns once for two.
    mirrored = np.where(2 * np.arange(len(q_columns)) % width == 0, 1.0, 2.0)
    prior = (
        energy.prior.precision_at(q_rows.ravel(), q_columns.ravel()) * mirrored / (height * width)
    )
    precision = energy.weights * energy.precision[:, None, None]
    centre = energy.centre[:, None, None]

    def value(state):
        spectrum = jnp.fft.rfft2(state - centre)
        coefficients = jnp.fft.irfft2(spectrum[2:] / spline, (height, width)) + centre[2:]
        seen = scene.crop(state)
        x, y = columns + seen[0], rows + seen[1]
        j, i = jnp.floor(x).astype(int), jnp.floor(y).astype(int)
        warped = sum(
            wy * wx * coefficients[:, (i + a - 1) % height, (j + b - 1) % width]
            for a, wy in enumerate(spline_weights(y - i))
            for b, wx in enumerate(spline_weights(x - j))
        )
        misfit = (
            precision[0] * (warped - scene.first) ** 2
            + precision[1] * (seen[2:] - scene.second) ** 2
        )
        return 0.5 * jnp.sum(misfit) + 0.5 * jnp.sum(prior * (spectrum.real**2 + spectrum.imag**2))

    return value
