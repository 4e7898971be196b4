"""Pictures. Only their headers are read at first."""

import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr
from PIL import Image, ImageSequence
from scipy import ndimage

from fastchill.errors import InputError
from fastchill.readers.formats.base import Format, deferred, picture, starting
from fastchill.readers.formats.palettes import PALETTE, common_palette, places_of
from fastchill.readers.formats.radar import calibrated, radar_codes
from fastchill.support.checks import require
from fastchill.support.types import Array

PLAIN = ("GIF", "PPM", "BMP", "JPEG", "WEBP", "PNG")  # Pillow's names
CONTOUR = 0.5  # the share of an outline that has one colour
PALETTED_PNG = 3
FMI_SCALE, FMI_CODES = (0.5, -32.0), {"undetect": 0, "nodata": 255}  # of its reflectivity in PGM


def _is_dry(colours: Array, is_clear: Array) -> bool:
    """Whether a picture is clear where a quantity is below its scale, as on maps of rain.

    The outline is then a contour, and so mostly of one colour. That of a gap cuts through all.
    """
    rim = ndimage.binary_dilation(is_clear) & ~is_clear
    counts = np.unique(colours[rim], axis=0, return_counts=True)[1]
    return bool(counts.size and counts.max() > CONTOUR * counts.sum())


def _visible(pixels: Array) -> Array:
    """``(n, h, w, samples)`` without alpha. Clear pixels are missing, or else 0 for no rain."""
    if pixels.shape[-1] not in (2, 4):
        return pixels
    colours, is_clear = pixels[..., :-1], pixels[..., -1] == 0
    is_dry = any(map(_is_dry, colours, is_clear))
    return np.where(is_clear[..., None], 0 if is_dry else np.nan, colours)


def open_png(path: Path) -> list[xr.Dataset]:
    """One grey or colour image. Pillow would cut 16-bit colour to 8, hence imagecodecs."""
    with open(path, "rb") as file:
        width, height, _, kind = struct.unpack(">16xIIBB", file.read(26))
    if kind == PALETTED_PNG:
        return open_plain(path)
    codecs = require("imagecodecs", "Reading PNG", "formats")
    shape = (height, width, 3 if kind & 2 else 1)

    def load() -> Array:
        return _visible(codecs.png_decode(path.read_bytes()).reshape(1, height, width, -1))[0]

    return picture(deferred(shape, np.float32, load, colour=True))


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=PLAIN) as file:
            yield file
    except Image.DecompressionBombError:
        raise InputError(f"{path} is too large to unpack; convert it to netCDF or Zarr.") from None


def _gif_palettes(file: BinaryIO) -> Iterator[Array]:
    """That of each frame. Pillow tells only the first."""

    def table(flags: int) -> Array | None:
        data = file.read(6 << (flags & 7)) if flags & 0x80 else b""
        return np.frombuffer(data, np.uint8).reshape(-1, 3) if data else None

    shared = table(file.read(13)[10])
    while (mark := file.read(1)) in (b",", b"!"):  # a frame, or an extension
        if mark == b",":
            own = table(file.read(9)[8])
            yield from [palette for palette in (own, shared) if palette is not None][:1]
        file.read(1)
        while size := sum(file.read(1)):
            file.seek(size, 1)


def _palette(file: Image.Image, path: Path) -> Array | None:
    """The one that serves all frames, if there is one."""
    if file.mode != "P" or file.palette is None:
        return None
    if file.format == "GIF":
        with open(path, "rb") as stream:
            return common_palette([*_gif_palettes(stream)])
    layout, data = file.palette.getdata()
    table = np.frombuffer(data, np.uint8).reshape(-1, len(layout))
    return table[:, [layout.index(colour) for colour in "RGB"]]


def open_plain(path: Path) -> list[xr.Dataset]:
    """Any picture that Pillow reads. The frames of an animation are times."""
    with _opened(path) as file:
        is_grey = file.mode.startswith(("I", "F", "L", "1")) and file.format != "GIF"
        palette, size = _palette(file, path), file.size[::-1]
        shape = (getattr(file, "n_frames", 1), *size)

    def indices(frame: Image.Image, palette: Array) -> Array:
        pixels = np.array(frame.convert("RGBA"))
        # Pillow draws the later frames of an animation in colour.
        own = np.array(frame) if shape[0] == 1 else places_of(pixels[..., :3], palette)
        is_clear = pixels[..., 3] == 0
        return own if _is_dry(own, is_clear) else np.where(is_clear, np.float32(np.nan), own)

    def load() -> Array:
        with _opened(path) as file:
            frames = ImageSequence.Iterator(file)
            if palette is not None:
                return np.stack([indices(frame, palette) for frame in frames])
            each = [np.atleast_3d(np.array(f if is_grey else f.convert("RGBA"))) for f in frames]
        return _visible(np.stack(each))

    if palette is not None:
        image = deferred(shape, np.float32, load)
        image.encoding[PALETTE] = palette
    else:
        image = deferred((*shape, 1 if is_grey else 3), np.float32, load, colour=True)
    return picture(image)


def open_fmi(path: Path) -> list[xr.Dataset]:
    """FMI's composites in PGM, whose comments state the time and the quantity."""
    with open(path, "rb") as file:
        about = dict(re.findall(r"(?m)^# *(\w+) +(\S+)", file.read(4096).decode("latin-1")))
    counts, (codes, attrs) = open_plain(path)[0].image, radar_codes(FMI_CODES, FMI_SCALE, "dBZ")

    def load() -> Array:
        return calibrated(counts.to_numpy(), FMI_SCALE, codes)

    image = deferred(counts.shape, np.float32, load, colour=True)
    image.attrs = attrs
    return picture(image, observation_time=about["obstime"])


def _is_fmi(path: Path, head: bytes) -> bool:
    lines = rb"^# *obstime +\d", rb"^# *param +\w*Reflectivity", rb"^255\s"
    return head.startswith(b"P5") and all(re.search(line, head, re.MULTILINE) for line in lines)


def _is_plain(path: Path, head: bytes) -> bool:
    return bool(
        re.match(rb"GIF8[79]a|P[1-6]\s|BM....\0\0\0\0|\xff\xd8\xff|RIFF....WEBP", head, re.DOTALL)
    )


OTHERS = Format("GIF, PGM, BMP, JPEG", _is_plain, open_plain)
PNG = Format("PNG", starting(b"\x89PNG"), open_png)
FMI = Format(OTHERS.name, _is_fmi, open_fmi)
