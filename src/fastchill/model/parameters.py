"""The model's parameters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, astuple, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastchill.errors import InputError
from fastchill.support.checks import one_of, real_number
from fastchill.support.types import Array

PerChannel = float | Sequence[float | None] | Array | None
MOTION_FIELDS = ("motion_scale", "motion_hurst", "divergence_ratio")
CHANNEL_FIELDS = ("image_scale", "image_hurst", "noise")
SWITCHES = ("discount_gaps", "slip", "robust")
HURST_RANGE = (-1.0, 4.0)
# Learned Hurst exponents: the range searched, and a weak Gaussian prior that decides where
# data cannot. A smoother image prior gains no accuracy, and doubles the cost of every solve.
MOTION_HURST, IMAGE_HURST = (0.5, 2.0), (-1.0, 1.5)
USUAL_HURST, HURST_SPREAD = 1.0, 0.5
# Noise-free and identical images drive amplitudes to zero; floors keep the problem well posed.
NOISE_FLOOR = 0.02  # of the rms difference between neighbouring pixels
SCALE_FLOOR = 1e-4


@dataclass(frozen=True)
class Model:
    """The energy's parameters. Whatever is left ``None`` is learned from the pair.

    Args:
        motion_scale: Amplitude of the motion's fBm prior, in pixels.
        motion_hurst: Its Hurst exponent, from -1 (white) to 4.
        image_scale: Amplitude of the image prior, in the images' units; one or one per channel.
        image_hurst: Its Hurst exponent; one or one per channel.
        noise: Standard deviation of a seen value, in the images' units; one or one per channel.
        boundary: ``"open"``, ``"periodic"`` where opposite edges are neighbours, or
            ``"periodic-x"`` where only the first and last columns are, as on a global grid.
        jacobian: ``"spline"`` for the warp's exact derivative, or the paper's
            ``"finite-difference"``. It changes the gradient that moves chains, not the energy.
        discount_gaps: Trust ``first`` less where it lands on nothing seen in ``second``.
        slip: Trust ``first`` less where smooth residuals show that tracers are not conserved.
        slip_law: For each channel, the slip's level, rms residual and rms slope, in the images'
            units; a level of 0 means no slip. Take it from an earlier result, or leave it out.
        robust: Set outliers aside, and allow for what changes but does not move: brightness,
            detector stripes, undeclared no-data and noise that looks like texture.
        divergence_ratio: How many times as stiff the motion's prior is on divergence as on curl.
    """

    motion_scale: float | None = None
    motion_hurst: float | None = None
    image_scale: PerChannel = None
    image_hurst: PerChannel = None
    noise: PerChannel = None
    boundary: str = "open"
    _: KW_ONLY
    jacobian: str = "spline"
    discount_gaps: bool = False
    slip: bool = False
    slip_law: Sequence[Sequence[float] | None] | None = None
    robust: bool = False
    divergence_ratio: float | None = 1.0

    def __post_init__(self) -> None:
        for name in MOTION_FIELDS + CHANNEL_FIELDS:
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                value = value.tolist()
            if name in CHANNEL_FIELDS and isinstance(value, list | tuple):
                value = tuple(_checked(name, entry) for entry in value)
            else:
                value = _checked(name, value)
            object.__setattr__(self, name, value)
        if self.slip_law is not None:
            object.__setattr__(self, "slip_law", _checked_law(self.slip_law))
        one_of("boundary", self.boundary, ("open", "periodic", "periodic-x"))
        one_of("jacobian", self.jacobian, ("spline", "finite-difference"))
        for name in SWITCHES:
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False; got {getattr(self, name)!r}.")

    @classmethod
    def recommended(cls, **fields: Any) -> "Model":
        """The model that ``model=None`` stands for, with any ``fields`` set."""
        return replace(
            cls(discount_gaps=True, slip=True, robust=True, divergence_ratio=None), **fields
        )

    @classmethod
    def paper(
        cls,
        alpha: float | None = None,
        beta: float | None = None,
        gamma: float | None = None,
        **fields: Any,
    ) -> "Model":
        """The paper's model: periodic, with an fBm motion of Hurst exponent 1 and a white image.

        ``alpha``, ``beta`` and ``gamma`` are the precisions of the motion, the data and the image.
        If ``beta`` alone is left out, the other two are ratios to it and it counts as 1: the MAP is
        the same, and errors are right up to a factor. Whatever else is left out is learned.
        """
        if beta is None and None not in (alpha, gamma):
            beta = 1.0
        motion, noise, image = (
            None if value is None else real_number(name, value, 0.0, above=True) ** -0.5
            for name, value in (("alpha", alpha), ("beta", beta), ("gamma", gamma))
        )
        return replace(cls(motion, 1.0, image, -1.0, noise, "periodic"), **fields)


def _checked_law(laws: object) -> tuple[tuple[float, ...] | None, ...]:
    if not isinstance(laws, list | tuple) or any(
        law is not None and np.shape(law) != (3,) for law in laws
    ):
        raise InputError(f"slip_law must hold three numbers for each channel; got {laws!r}.")
    return tuple(
        None if law is None else tuple(real_number("slip_law", value, 0.0) for value in law)
        for law in laws
    )


def _checked(name: str, value: object) -> float | None:
    if value is None:
        return None
    if name.endswith("hurst"):
        return real_number(name, value, *HURST_RANGE)
    return real_number(name, value, 0.0, above=True)


class MotionPrior(NamedTuple):
    """The motion's scale, Hurst exponent and divergence ratio."""

    scale: float
    hurst: float = USUAL_HURST
    ratio: float = 1.0


@dataclass(frozen=True)
class Parameters:
    """A `Model`'s numbers as arrays, NaN where unset.

    ``scale`` and ``hurst`` ``(1 + k,)`` hold the motion's value and then each channel's.
    ``noise`` is ``(k,)`` and ``slip_law`` ``(k, 3)``. ``ratio`` ``(1,)`` is the divergence ratio.
    ``change`` is a sequence's, laid out as `Timeline.starting_change`.
    """

    scale: Array
    hurst: Array
    noise: Array
    slip_law: Array
    ratio: Array = field(default_factory=lambda: np.ones(1))
    change: Array = field(default_factory=lambda: np.zeros((0, 2)))

    @classmethod
    def of(cls, model: Model, channels: int) -> "Parameters":
        """Spread ``model`` over ``channels`` channels."""
        scale, hurst, noise = (_per_channel(model, name, channels) for name in CHANNEL_FIELDS)
        motion = np.array([model.motion_scale, model.motion_hurst], dtype=float)
        laws = [law or [np.nan] * 3 for law in model.slip_law or [None] * channels]
        if len(laws) != channels:
            raise InputError(
                f"slip_law is for {len(laws)} channel(s), not {channels}; leave it out."
            )
        ratio = np.array([model.divergence_ratio], float)
        return cls(
            np.append(motion[0], scale), np.append(motion[1], hurst), noise, np.array(laws), ratio
        )

    @classmethod
    def unset(cls, channels: int) -> "Parameters":
        """Parameters that are all to be learned."""
        return cls.of(Model(), channels)

    @property
    def complete(self) -> bool:
        """Whether every number of the base energy is set."""
        return not np.isnan(np.concatenate([self.scale, self.hurst, self.noise])).any()

    @property
    def motion(self) -> "MotionPrior":
        """The motion's own numbers."""
        return MotionPrior(float(self.scale[0]), float(self.hurst[0]), float(self.ratio[0]))

    def with_motion(self, prior: MotionPrior) -> "Parameters":
        """These values, but for the motion's."""
        scale, hurst = (
            np.append(prior.scale, self.scale[1:]),
            np.append(prior.hurst, self.hurst[1:]),
        )
        return replace(self, scale=scale, hurst=hurst, ratio=np.array([prior.ratio]))

    def filled_from(self, other: "Parameters") -> "Parameters":
        """These values where set, and ``other``'s elsewhere."""
        pairs = zip(astuple(self)[:-1], astuple(other), strict=False)
        filled = Parameters(*(np.where(np.isnan(mine), theirs, mine) for mine, theirs in pairs))
        return replace(filled, change=other.change)

    def of_channels(self, channels: Array) -> "Parameters":
        """These values for a stack that takes its channels from those indices."""
        groups = np.append(0, channels + 1)
        own = {"noise": self.noise[channels], "slip_law": self.slip_law[channels]}
        return replace(self, scale=self.scale[groups], hurst=self.hurst[groups], **own)

    def written_into(self, model: Model) -> Model:
        """``model`` with these numbers."""
        scale, hurst, noise = (
            [None if np.isnan(value) else float(value) for value in values]
            for values in (self.scale, self.hurst, self.noise)
        )
        laws = [None if np.isnan(law).any() else law.tolist() for law in self.slip_law]
        return replace(
            model,
            slip_law=laws if any(laws) else None,
            divergence_ratio=None if np.isnan(self.ratio[0]) else float(self.ratio[0]),
            motion_scale=scale[0],
            motion_hurst=hurst[0],
            image_scale=scale[1:],
            image_hurst=hurst[1:],
            noise=noise,
        )


def _per_channel(model: Model, name: str, channels: int) -> Array:
    values = np.atleast_1d(np.array(getattr(model, name), dtype=float))
    if values.size not in (1, channels):
        raise InputError(
            f"{name} has {values.size} values but the images have {channels} channel(s); "
            "give one value, or one per channel."
        )
    return np.broadcast_to(values, channels).copy()
