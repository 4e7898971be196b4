"""The base energy in jitted JAX, timed beside fastchill's: ``python -m asv_benchmarks.jax_peer``."""

import timeit

import jax
import jax.numpy as jnp
import numpy as np

import fastchill as fc
from asv_benchmarks.scenes import MODEL, scene_and_state

jax.config.update("jax_enable_x64", True)


def spline_weights(t):
    return (
        (1 - t) ** 3 / 6,
        (3 * t**3 - 6 * t**2 + 4) / 6,
        (-3 * t**3 + 3 * t**2 + 3 * t + 1) / 6,
        t**3 / 6,
    )


def jax_energy(first, second, model):
    """The periodic energy, less the priors on the means. The warp is 16 separate gathers."""
    channels, height, width = first.shape
    q_rows = 2 * np.pi * np.fft.fftfreq(height)[:, None]
    q_columns = 2 * np.pi * np.fft.rfftfreq(width)
    spline = (4 + 2 * np.cos(q_rows)) * (4 + 2 * np.cos(q_columns)) / 36
    mirrored = np.where((q_columns == 0) | (q_columns >= np.pi), 1.0, 2.0)
    hurst = np.array([model.motion_hurst] * 2 + [model.image_hurst] * channels)[:, None, None]
    scale = np.array([model.motion_scale] * 2 + [model.image_scale] * channels)[:, None, None]
    prior = mirrored * np.hypot(q_rows, q_columns) ** (2 * hurst + 2) / scale**2 / (height * width)
    rows, columns = np.indices((height, width))
    seen = ~np.isnan(first), ~np.isnan(second)
    first, second = np.nan_to_num(first), np.nan_to_num(second)

    def energy(state):
        spectrum = jnp.fft.rfft2(state)
        coefficients = jnp.fft.irfft2(spectrum[2:] / spline, (height, width))
        x, y = columns + state[0], rows + state[1]
        j, i = jnp.floor(x).astype(int), jnp.floor(y).astype(int)
        warped = sum(
            wy * wx * coefficients[:, (i + a - 1) % height, (j + b - 1) % width]
            for a, wy in enumerate(spline_weights(y - i))
            for b, wx in enumerate(spline_weights(x - j))
        )
        misfit = jnp.sum(seen[0] * (warped - first) ** 2 + seen[1] * (state[2:] - second) ** 2)
        power = spectrum.real**2 + spectrum.imag**2
        return 0.5 * misfit / model.noise**2 + 0.5 * jnp.sum(prior * power)

    return jax.jit(jax.value_and_grad(energy))


def compare(size, rounds=15):
    """Median seconds per gradient for fastchill and for JAX, timed in alternation."""
    scene, state = scene_and_state(size, 3)
    posterior = fc.Posterior(scene.first, scene.second, MODEL)
    peer, on_device = jax_energy(scene.first, scene.second, MODEL), jnp.asarray(state)
    ours, theirs = posterior.energy_and_gradient(state)[1], np.asarray(peer(on_device)[1])
    np.testing.assert_allclose(ours, theirs, atol=1e-6 * np.abs(theirs).max())
    calls = (
        (lambda: posterior.energy_and_gradient(state), 100 * 128**2 // size**2),
        (lambda: jax.block_until_ready(peer(on_device)), max(10 * 128**2 // size**2, 2)),
    )
    times = [[timeit.timeit(call, number=n) / n for call, n in calls] for _ in range(rounds)]
    return np.median(times, axis=0)


if __name__ == "__main__":
    for size in (128, 512):
        ours, theirs = compare(size)
        print(
            f"{size} x {size} x 3: fastchill {1e3 * ours:.2f} ms, JAX {1e3 * theirs:.1f} ms, "
            f"ratio {theirs / ours:.1f}"
        )
