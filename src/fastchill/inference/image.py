"""The clean second image of the reduced posterior, whose motion is held fixed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastchill.inference.conjugate_gradient import solve
from fastchill.inference.laplace import limit_draw
from fastchill.model.parameters import Parameters
from fastchill.model.preconditioner import Multilevel
from fastchill.model.reduced.image import ImageHessian
from fastchill.model.scene import Scene
from fastchill.model.spline import Splines
from fastchill.model.transfer import fill_gaps
from fastchill.support.limits import release_memory
from fastchill.support.types import Array

TOLERANCE, MOST_ITERATIONS = 0.03, 50
DRAWN_PIXELS, MOST_DRAWS = 500_000, 16  # the draws that size the image's error
LEAST_SHARING = 100  # drawn values that it takes to overrule the preconditioner's variance


def kriged(scene: Scene, parameters: Parameters) -> Array:
    """The best guess ``(k, H, W)`` from ``second`` alone: denoised, and smooth across its gaps."""
    hessian = ImageHessian(scene, parameters, scene.seen_second)
    image = _filled(scene)
    return image - _newton_step(image, hessian, Multilevel(hessian), None)


def _filled(scene: Scene) -> Array:
    return fill_gaps(scene.embed(scene.second), scene.embed(scene.seen_second))


def _newton_step(
    image: Array, hessian: ImageHessian, preconditioner: Multilevel, pull: Array | None
) -> Array:
    """From an ``image`` that matches ``second``, so that only the prior and ``pull`` act on it."""
    step, gradient = np.zeros((2, *hessian.prior.shape))
    hessian.own_prior.precision.apply(image, gradient[hessian.channels])
    if pull is not None:
        gradient[hessian.channels] += pull
    release_memory(step.size)
    solve(hessian, preconditioner.apply, gradient, step, TOLERANCE, MOST_ITERATIONS)
    return step[hessian.channels]


@dataclass(frozen=True)
class ImageGivenMotion:
    """The image's posterior on a ``grid``. Nothing is computed until it is asked for.

    ``sightings`` ``(2, k, h, w)`` are both stacks, NaN where unseen, and ``weight`` is that of the
    first, in units of each channel's noise precision.
    """

    sightings: Array
    weight: Array
    motion: Array
    parameters: Parameters
    grid: tuple[int, int]

    def _problem(self) -> tuple[Scene, Array, ImageHessian]:
        """Rebuilt for each use, as it is many times the size of the answers."""
        first, second = self.sightings.astype(float)
        scene = Scene(first, second, "periodic")
        scene.lay_out(self.grid)
        motion = scene.embed(self.motion)
        weight = scene.splines.lumped(self.weight.astype(float), motion)
        weight = np.maximum(weight, 0.0) + scene.embed(scene.seen_second)
        return scene, motion, ImageHessian(scene, self.parameters, weight)

    @cached_property
    def solved(self) -> tuple[Array, Array, Array]:
        """The mean image, its variance, and its warp onto ``first``: each ``(k, h, w)``."""
        scene, motion, hessian = self._problem()
        image, window = _filled(scene), scene.window
        force = (scene.splines.warp(image, motion)[0] - scene.first) * self.weight
        force /= self.parameters.noise[:, None, None] ** 2
        scene.splines.add_adjoint(force, motion, pull := np.zeros_like(image))
        del scene, motion, force  # the solves are the peak of a run's memory
        release_memory(image.size)
        preconditioner = Multilevel(hessian)
        image -= _newton_step(image, hessian, preconditioner, pull)
        del pull
        release_memory(image.size)
        variance = _variance(window, hessian, preconditioner)
        del hessian, preconditioner
        motion = np.zeros((2, *self.grid))
        _cropped(motion, window)[...] = self.motion
        warped = Splines(len(image), window, self.grid).warp(image, motion)[0]
        return _cropped(image, window).copy(), variance, warped

    def deviation(self, generator: np.random.Generator) -> Array:
        """A draw less the mean, ``(k, h, w)``."""
        scene, _, hessian = self._problem()
        return _draw(scene.window, hessian, Multilevel(hessian), generator)


def _cropped(fields: Array, window: tuple[int, int]) -> Array:
    return fields[..., : window[0], : window[1]]


def _draw(
    window: tuple[int, int],
    hessian: ImageHessian,
    preconditioner: Multilevel,
    generator: np.random.Generator,
) -> Array:
    limit_draw(hessian, preconditioner, generator, out := np.empty(hessian.prior.shape), TOLERANCE)
    return _cropped(out[hessian.channels], window)


def _variance(window: tuple[int, int], hessian: ImageHessian, preconditioner: Multilevel) -> Array:
    """The preconditioner's diagonal, sized by draws among the pixels where it is about the same."""
    generator = np.random.default_rng(0)
    count = int(np.clip(DRAWN_PIXELS // np.prod(window), 1, MOST_DRAWS))
    out = np.zeros((hessian.channels.stop, *window))
    for _ in range(count):
        out += _draw(window, hessian, preconditioner, generator) ** 2
    for c, squares in enumerate(out):
        rough = _cropped(preconditioner.variance([c]), window)
        octaves = np.log2(rough / rough.min())
        kind = np.rint(octaves).astype(np.intp).ravel()
        sums, sizes = np.bincount(kind, (squares / rough).ravel()), count * np.bincount(kind)
        factors = (sums + LEAST_SHARING) / (sizes + LEAST_SHARING)
        squares[...] = rough * np.interp(octaves, np.arange(len(factors)), factors)
    return out
