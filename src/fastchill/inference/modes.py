"""The posterior around its MAP, in its full and its reduced form.

Chains move a *state*. What they keep of it is a *draw*. A *canvas* turns draws
into fields on the images' pixels, and is small enough to stay with the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from fastchill.inference.image import ImageGivenMotion
from fastchill.inference.laplace import Hessian
from fastchill.inference.maps import NO_MAPS, Maps
from fastchill.inference.search import Search
from fastchill.kernels.formulas import single
from fastchill.kernels.moments import widen
from fastchill.model.energy import Energy
from fastchill.model.hessian import GaussNewton
from fastchill.model.knots import Knots
from fastchill.model.parameters import Parameters
from fastchill.model.preconditioner import Multilevel
from fastchill.model.priors.motion import MotionPrior
from fastchill.model.reduced.hessian import KnotHessian, Sums
from fastchill.model.statistics import NEAR
from fastchill.model.timeline import Timeline
from fastchill.sampling.chain import generator_for
from fastchill.sampling.interfaces import EnergyFunction
from fastchill.sampling.moments import motion_covariance
from fastchill.settings import GROUND
from fastchill.support.types import Array

Seed = tuple[int, ...]


def _widened(covariance: Array, maps: Maps) -> Array:
    for doubts in maps.unsampled.values():
        widen(single(doubts), covariance)
    return covariance


def _variances(maps: Maps) -> dict[str, Array]:
    return {name: np.einsum("nahw,nahw->hw", own, own) for name, own in maps.unsampled.items()}


def _doubted(maps: Maps, spread: float, seed: Seed) -> Array | float:
    """A draw of the `Maps.unsampled` doubts, each times a smooth field of unit variance."""
    if not spread or not (doubts := [one for own in maps.unsampled.values() for one in own]):
        return 0.0
    generator, out = generator_for(*seed, 2), np.zeros(doubts[0].shape)
    spectrum = ndimage.fourier_gaussian(np.ones(out.shape[1:]), NEAR)
    for doubt in doubts:
        white = np.fft.fft2(generator.standard_normal(spectrum.shape))
        smooth = np.fft.ifft2(white * spectrum).real
        out += spread * doubt * smooth / np.sqrt(np.mean(spectrum**2))
    return out


@dataclass(frozen=True)
class PixelCanvas:
    """For draws that are on the pixels already, about the MAP ``centre`` ``(2 + k, h, w)``."""

    centre: Array
    maps: Maps

    @property
    def motion(self) -> Array:
        """The MAP's, ``(2, h, w)``."""
        return self.centre[:2]

    def motion_change(self, draw: Array, spread: float = 0.0, seed: Seed = ()) -> Array:
        """What ``draw`` adds to `motion`. What it leaves out is drawn, with that ``spread``."""
        return draw[:2] + _doubted(self.maps, spread, seed)

    def image_at(self, draw: Array, spread: float = 0.0, seed: Seed = ()) -> Array:
        """The image ``(k, h, w)`` that goes with ``draw``."""
        return self.maps.with_background(self.centre[2:] + draw[2:])

    def covariance(self, moments: Array) -> Array:
        """The motion's, ``(2, 2, h, w)``, from the draws' `Pool.covariance`."""
        return _widened(motion_covariance(moments), self.maps)

    def variances(self) -> dict[str, Array]:
        """What each kind of unsampled doubt adds to the trace of that `covariance`."""
        return _variances(self.maps)


@dataclass(frozen=True)
class KnotCanvas:
    """For draws of the motion at the cells of ``knots``. Its methods are `PixelCanvas`'s."""

    knots: Knots
    image: ImageGivenMotion
    maps: Maps

    @property
    def motion(self) -> Array:
        return self.image.motion

    @property
    def priors(self) -> tuple[MotionPrior, ...]:
        """Each layer's."""
        return self.image.parameters.layers

    def motion_change(self, draw: Array, spread: float = 0.0, seed: Seed = ()) -> Array:
        change = self.knots.between_cells(draw)
        if spread:
            prior = self.image.parameters.motion.on(self.knots)
            change += spread * prior.short_draw(generator_for(*seed, 0))
            change += _doubted(self.maps, spread, seed)
        return change

    def image_at(self, draw: Array, spread: float = 0.0, seed: Seed = ()) -> Array:
        mean = self.maps.with_background(self.image.solved.mean)
        return mean + spread * self.image.deviation(generator_for(*seed, 1)) if spread else mean

    def covariance(self, moments: Array) -> Array:
        out = self.knots.between_cells(motion_covariance(moments), order=2)
        short = self.image.parameters.motion.on(self.knots).short_variance()
        out[0, 0] += short
        out[1, 1] += short
        return _widened(out, self.maps)

    def variances(self) -> dict[str, Array]:
        return _variances(self.maps)


def chosen(dominant: Array, values: Sequence[Array], ground: float | None = None) -> Array:
    """At each pixel the ``dominant`` layer's ``values``. Unset, ``ground`` is the first's."""
    out = np.array(values[0])
    for layer, own in enumerate(values[1:], 1):
        np.copyto(out, own, where=dominant == layer)
    if ground is not None:
        out[..., dominant == GROUND] = ground
    return out


@dataclass(frozen=True)
class LayeredCanvas(KnotCanvas):
    """For draws of several ``layers``, one below the other. It shows the ``dominant`` one."""

    layers: tuple[KnotCanvas, ...]
    dominant: Array  # (h, w)

    @property
    def priors(self) -> tuple[MotionPrior, ...]:
        return tuple(layer.priors[0] for layer in self.layers)

    def parts(self, planes: Array) -> list[Array]:
        """Each layer's part of a draw, or of the draws' moments."""
        return np.split(planes, len(self.layers), axis=1)

    def layer_change(self, layer: int, draw: Array, spread: float = 0.0, seed: Seed = ()) -> Array:
        """As `motion_change`, for one ``layer``."""
        own = np.ascontiguousarray(self.parts(draw)[layer])
        return self.layers[layer].motion_change(own, spread, (*seed, layer))

    def motion_change(self, draw: Array, spread: float = 0.0, seed: Seed = ()) -> Array:
        each = [self.layer_change(n, draw, spread, seed) for n in range(len(self.layers))]
        return chosen(self.dominant, each, 0.0) + _doubted(self.maps, spread, (*seed, len(each)))

    def covariance(self, moments: Array) -> Array:
        each = [*map(KnotCanvas.covariance, self.layers, self.parts(moments))]
        return _widened(chosen(self.dominant, each, 0.0), self.maps)

    def variances(self) -> dict[str, Array]:
        each, out = [own.variances() for own in self.layers], _variances(self.maps)
        none = np.zeros(self.dominant.shape, np.float32)
        for name in dict.fromkeys(name for own in each for name in own):
            planes = [own.get(name, none) for own in each]
            out[name] = out.get(name, none) + chosen(self.dominant, planes, 0.0)
        return out


@dataclass(frozen=True)
class FullMode:
    """A MAP ``state`` of the motion and the image, and the energy that it minimises."""

    energy: Energy
    state: Array
    search: Search
    maps: Maps = NO_MAPS

    @property
    def parameters(self) -> Parameters:
        """All of the model's numbers."""
        return self.energy.parameters

    @property
    def canvas(self) -> PixelCanvas:
        """See the module's docstring."""
        return PixelCanvas(self.drawn(self.state), self.maps)

    def drawn(self, fields: Array) -> Array:
        """What a draw keeps of ``fields``, which are laid out like the state."""
        return self.energy.scene.crop(fields)

    def motion_variance(self, preconditioner: Multilevel) -> Array:
        """That of a draw's two components together, if the preconditioner were the covariance."""
        return self.drawn(preconditioner.variance([0, 1])[0])

    def operators(self, finite_differences: bool) -> tuple[Hessian, EnergyFunction]:
        """The Gauss-Newton Hessian at the MAP, and the energy that chains move on."""
        energy = self.energy.with_finite_differences if finite_differences else self.energy
        return GaussNewton(self.energy, self.state), energy


@dataclass(frozen=True)
class ReducedMode:
    """The reduced posterior, linearised at its MAP. Its methods are `FullMode`'s.

    The state is the knots' deviation from the MAP, with its first three axes as one. A draw is each
    layer's motion in the estimated pair, one below the other.
    """

    canvas: KnotCanvas
    timeline: Timeline
    sums: Sums
    search: Search

    @property
    def parameters(self) -> Parameters:
        return self.canvas.image.parameters

    @property
    def is_informed(self) -> bool:
        """Whether every layer has slopes that both images share."""
        return all(own.any() for own in np.split(self.sums.pairs[0], len(self.canvas.priors)))

    @cached_property
    def state(self) -> Array:
        return np.zeros(self._hessian.shape).reshape(-1, *self.canvas.knots.counts)

    def drawn(self, fields: Array) -> Array:
        layers, knots = fields.reshape(self._hessian.shape), self.canvas.knots
        each = [knots.on_cells(self.timeline.motions(modes)[0]) for modes in layers]
        return each[0] if len(each) == 1 else np.hstack(each)

    def motion_variance(self, preconditioner: Multilevel) -> Array:
        each = preconditioner.variance([0, 1], self.canvas.knots.to_cells)
        layers = np.reshape(each, (*self._hessian.shape[:2], *each[0].shape))
        return np.vstack([np.tensordot(self.timeline.basis[0] ** 2, modes, 1) for modes in layers])

    @cached_property
    def _hessian(self) -> KnotHessian:
        return KnotHessian(self.canvas.knots, self.canvas.priors, self.timeline, self.sums)

    def operators(self, finite_differences: bool) -> tuple[Hessian, EnergyFunction]:
        return self._hessian, self._hessian


Canvas = PixelCanvas | KnotCanvas
Mode = FullMode | ReducedMode
