"""The cubic spline warp, its exact derivatives and its adjoint.

Each kernel takes haloed spline coefficients ``(k, H + 3, W + 3)`` and a displacement, the first
two planes of ``motion`` ``(n, H, W)``, and works on the grid's top-left ``(h, w)`` pixels.
Landing points are found afresh row by row, which is cheaper than fetching them from memory.

A row of four taps is one SIMD vector. LLVM does not find that form by itself, hence the
intrinsics; they stay in this file because Numba's cache does not watch other files.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, prange, types
from numba.extending import intrinsic, models, register_model

from fastchill.arrays import Array
from fastchill.kernels.policy import OPTIONS, SERIAL

FARTHEST = 1e9  # landing points beyond this many pixels count as NaN
Quad = Any  # four float64 in one register; exists only in compiled code
_VECTOR, _INT = ir.VectorType(ir.DoubleType(), 4), ir.IntType(32)
_CONTRACT = ("contract", "nsz")


class _QuadType(types.Type):
    """Not a tuple, which LLVM would take apart at every loop edge."""


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_QUAD = _QuadType("fastchill.quad")


def _address(context: Any, builder: Any, signature: Any, arguments: Any, to: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), to.as_pointer())


def _is_plain(array: Any) -> bool:
    return array.dtype == types.float64 and array.layout == "C"


@intrinsic
def _quad(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, _INT(lane))
        return vector

    return _QUAD(*[types.float64] * 4), generate


@intrinsic
def _lane(typing: Any, quad: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(_QUAD, types.intp), generate


@intrinsic
def _load(typing: Any, array: Any, offset: Any) -> Any:
    """The four values from flat index ``offset`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _VECTOR), align=8)

    return (_QUAD(array, types.intp), generate) if _is_plain(array) else None


@intrinsic
def _store(typing: Any, array: Any, offset: Any, quad: Any) -> Any:
    """The reverse of `_load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, _VECTOR)
        builder.store(arguments[2], address, align=8)

    return (types.void(array, types.intp, _QUAD), generate) if _is_plain(array) else None


@intrinsic
def _prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Hint that flat index ``offset`` is wanted soon. Reads nothing, so any offset is safe.

    Rows are too short for the processor to see the next one coming.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(prefetch, [address, _INT(0), _INT(2), _INT(1)])

    return types.void(array, types.intp), generate


@intrinsic
def _multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=_CONTRACT)
        return builder.fadd(product, arguments[2], flags=_CONTRACT)

    return _QUAD(_QUAD, _QUAD, _QUAD), generate


@intrinsic
def _dot(typing: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments)
        low, high = (
            builder.shuffle_vector(product, product, ir.Constant(ir.VectorType(_INT, 2), lanes))
            for lanes in ([0, 1], [2, 3])
        )
        pair = builder.fadd(low, high)
        return builder.fadd(*(builder.extract_element(pair, _INT(lane)) for lane in range(2)))

    return types.float64(_QUAD, _QUAD), generate


@njit(**SERIAL)
def _zero() -> Quad:
    return _quad(0.0, 0.0, 0.0, 0.0)


@njit(**SERIAL)
def _scale_add(scale: float, a: Quad, b: Quad) -> Quad:
    return _multiply_add(_quad(scale, scale, scale, scale), a, b)


@njit(**SERIAL)
def _weights(t: float) -> Quad:
    """The cubic B-spline at the four taps around fraction ``t``."""
    weights = _scale_add(t, _quad(-1 / 6, 0.5, -0.5, 1 / 6), _quad(0.5, -1.0, 0.5, 0.0))
    weights = _scale_add(t, weights, _quad(-0.5, 0.0, 0.5, 0.0))
    return _scale_add(t, weights, _quad(1 / 6, 2 / 3, 1 / 6, 0.0))


@njit(**SERIAL)
def _slopes(t: float) -> Quad:
    """The derivative of `_weights`."""
    slopes = _scale_add(t, _quad(-0.5, 1.5, -1.5, 0.5), _quad(1.0, -2.0, 1.0, 0.0))
    return _scale_add(t, slopes, _quad(-0.5, 0.0, 0.5, 0.0))


@njit(**SERIAL)
def _blend(weights: Quad, rows: tuple[Quad, Quad, Quad, Quad]) -> Quad:
    total = _scale_add(_lane(weights, 0), rows[0], _zero())
    total = _scale_add(_lane(weights, 1), rows[1], total)
    total = _scale_add(_lane(weights, 2), rows[2], total)
    return _scale_add(_lane(weights, 3), rows[3], total)


@njit(inline="always", **SERIAL)
def _taps(haloed: Array, at: int, stride: int) -> tuple[Quad, Quad, Quad, Quad]:
    return (
        _load(haloed, at),
        _load(haloed, at + stride),
        _load(haloed, at + 2 * stride),
        _load(haloed, at + 3 * stride),
    )


@njit(**SERIAL)
def _wrap(position: float, period: int) -> tuple[int, float]:
    """A cell that always lies on the grid, and the fraction: NaN if ``position`` is absurd."""
    is_sane = abs(position) < FARTHEST
    whole = np.floor(position) if is_sane else 0.0
    wrapped = whole - period * np.floor((whole + 0.5) / period)
    return np.int32(min(max(wrapped, 0.0), period - 1.0)), position - whole if is_sane else np.nan


@njit(**SERIAL)
def _locate(motion: Array, i: int, count: int) -> tuple[Array, Array]:
    """For row ``i``: the column and row of each pixel's first tap, and its place in that cell."""
    cell, fraction = np.empty((2, count), np.uint32), np.empty((2, count))
    dx, dy = motion[0, i], motion[1, i]
    for j in range(count):
        cell[0, j], fraction[0, j] = _wrap(j + dx[j], motion.shape[2])
    for j in range(count):
        cell[1, j], fraction[1, j] = _wrap(i + dy[j], motion.shape[1])
    return cell, fraction


@njit(**SERIAL)
def _any_channel(values: Array, i: int) -> Array:
    """Where row ``i`` is not zero in every channel. Gaps need no work."""
    found = np.zeros(values.shape[2], np.bool_)
    for c in range(len(values)):
        row = values[c, i]
        for j in range(row.size):
            found[j] |= row[j] != 0.0
    return found


@njit(**SERIAL)
def _interpolate(
    haloed: Array, channel: int, cell: Array, fraction: Array, value: Array, sx: Array, sy: Array
) -> None:
    """One channel's value and slopes along a row of landing points."""
    stride = haloed.shape[2]
    origin = channel * haloed.shape[1] * stride
    for j in range(cell.shape[1]):
        tx, ty = fraction[0, j], fraction[1, j]
        taps = _taps(haloed, origin + cell[1, j] * stride + cell[0, j], stride)
        wx, line = _weights(tx), _blend(_weights(ty), taps)
        value[j] = _dot(wx, line)
        sx[j] = _dot(_slopes(tx), line)
        sy[j] = _dot(wx, _blend(_slopes(ty), taps))


@njit(parallel=True, **OPTIONS)
def warp(haloed: Array, motion: Array, values: Array, slopes: Array) -> None:
    """Write the warped ``values`` ``(k, h, w)`` and their derivatives ``(2, k, h, w)``."""
    channels, height, width = values.shape
    for i in prange(height):
        cell, fraction = _locate(motion, i, width)
        for c in range(channels):
            _interpolate(haloed, c, cell, fraction, values[c, i], slopes[0, c, i], slopes[1, c, i])


@njit(parallel=True, **OPTIONS)
def warp_misfit(
    haloed: Array,
    motion: Array,
    first: Array,
    precision: Array,
    weight: Array,
    pull: Array,
    gradient: Array,
    row_energy: Array,
) -> None:
    """The warp, its misfit to ``first`` and the misfit's motion gradient, in one pass.

    Writes ``pull = precision * weight * (warp - first)`` and each row's energy, and adds to
    ``gradient[:2]``. ``precision`` is per channel and ``weight`` per value.
    """
    channels, height, width = first.shape
    stride, plane = haloed.shape[2], haloed.shape[1] * haloed.shape[2]
    area = motion.shape[1] * motion.shape[2]
    for i in prange(height):
        cell, fraction = _locate(motion, i, width)
        energy, ahead = 0.0, (np.int64(i) + 1) * motion.shape[2]
        seen = _any_channel(weight, np.int64(i))
        for j in range(width):
            if not seen[j]:
                for c in range(channels):
                    pull[c, i, j] = 0.0
                continue
            tx, ty = fraction[0, j], fraction[1, j]
            wx, wy, sy = _weights(tx), _weights(ty), _slopes(ty)
            at = cell[1, j] * stride + cell[0, j]
            along = across = _zero()
            for c in range(channels):
                taps = _taps(haloed, at + c * plane, stride)
                line = _blend(wy, taps)
                residual = _dot(wx, line) - first[c, i, j]
                force = precision[c] * weight[c, i, j] * residual
                pull[c, i, j] = force
                energy += force * residual
                along = _scale_add(force, line, along)
                across = _scale_add(force, _blend(sy, taps), across)
            gradient[0, i, j] += _dot(_slopes(tx), along)
            gradient[1, i, j] += _dot(wx, across)
            if j % 8 == 0:
                for c in range(channels):
                    below = (c * height + np.int64(i) + 1) * width + j
                    _prefetch(haloed, at + c * plane + 5 * stride)
                    _prefetch(first, below)
                    _prefetch(weight, below)
                    _prefetch(pull, below)
                for axis in range(2):
                    _prefetch(motion, axis * area + ahead + j)
                    _prefetch(gradient, axis * area + ahead + j)
        row_energy[i] = 0.5 * energy


@njit(parallel=True, **OPTIONS)
def linear_misfit(
    haloed: Array,
    motion: Array,
    slopes: Array,
    precision: Array,
    weight: Array,
    change: Array,
    pull: Array,
    out: Array,
) -> None:
    """`warp_misfit` linearised: ``haloed`` and ``change[:2]`` are changes of image and motion."""
    channels, height, width = pull.shape
    stride, plane = haloed.shape[2], haloed.shape[1] * haloed.shape[2]
    for i in prange(height):
        cell, fraction = _locate(motion, i, width)
        seen = _any_channel(weight, np.int64(i))
        for j in range(width):
            if not seen[j]:
                for c in range(channels):
                    pull[c, i, j] = 0.0
                continue
            wx, wy = _weights(fraction[0, j]), _weights(fraction[1, j])
            at = cell[1, j] * stride + cell[0, j]
            for c in range(channels):
                pull[c, i, j] = _dot(wx, _blend(wy, _taps(haloed, at + c * plane, stride)))
            if j % 8 == 0:
                for c in range(channels):
                    here = (c * height + np.int64(i)) * width + j
                    _prefetch(haloed, at + c * plane + 5 * stride)
                    _prefetch(slopes, here)
                    _prefetch(slopes, here + pull.size)
                    _prefetch(weight, here)
                    _prefetch(pull, here + width)
        for c in range(channels):
            line, sx, sy, level = pull[c, i], slopes[0, c, i], slopes[1, c, i], precision[c]
            for j in range(width):
                moved = line[j] + sx[j] * change[0, i, j] + sy[j] * change[1, i, j]
                line[j] = level * weight[c, i, j] * moved
            for axis in range(2):
                for j in range(width):
                    out[axis, i, j] += slopes[axis, c, i, j] * line[j]


@njit(**SERIAL)
def _spread_row(values: Array, motion: Array, i: int, top: int, bottom: int, haloed: Array) -> None:
    """Scatter row ``i`` of ``values`` onto rows ``top .. bottom - 1`` of ``haloed``."""
    channels, height, width = values.shape
    stride, plane = haloed.shape[2], haloed.shape[1] * haloed.shape[2]
    cell, fraction = _locate(motion, i, width)
    seen = _any_channel(values, i)
    # Neighbours' taps overlap, which stalls store forwarding; so take every fourth of a run.
    for step in range((width + 31) // 32 * 32):
        j = np.uintp((step & ~31) + (step & 7) * 4 + ((step & 31) >> 3))
        if j >= width or not seen[j]:
            continue
        row = np.int64(cell[1, j])
        wx, wy = _weights(fraction[0, j]), _weights(fraction[1, j])
        corner = row * stride + cell[0, j]
        if step % 8 == 0:
            for c in range(channels):
                _prefetch(values, (c * height + i + 1) * width + step)
                _prefetch(haloed, c * plane + (row + 5) * stride + step)
        if top <= row and row + 3 < bottom:
            for c in range(channels):
                at = corner + c * plane
                spread, taps = _scale_add(values[c, i, j], wx, _zero()), _taps(haloed, at, stride)
                for tap in range(4):
                    _store(haloed, at + tap * stride, _scale_add(_lane(wy, tap), spread, taps[tap]))
        else:
            for tap in range(max(top - row, 0), min(bottom - row, 4)):
                for c in range(channels):
                    at = corner + c * plane + tap * stride
                    spread = _scale_add(values[c, i, j], wx, _zero())
                    _store(haloed, at, _scale_add(_lane(wy, tap), spread, _load(haloed, at)))


@njit(parallel=True, **OPTIONS)
def scatter(values: Array, motion: Array, bands: int, haloed: Array) -> None:
    """The adjoint of `warp`: spread ``values`` ``(k, h, w)`` onto ``haloed``, overwriting it.

    Each thread owns a band of output rows and visits the pixels that reach it, so there is no
    race and no buffer per thread.
    """
    channels, height, width = values.shape
    reach = np.empty((height, 2), np.int32)
    for i in prange(height):
        lowest, highest = np.int32(motion.shape[1]), np.int32(0)
        for j in range(width):
            landed, _ = _wrap(i + motion[1, i, j], motion.shape[1])
            lowest, highest = min(lowest, landed), max(highest, landed)
        reach[i, 0], reach[i, 1] = lowest, highest + 3
    for band in prange(bands):
        # Few pixels land in an open scene's margin, so it all goes to the last band.
        top, bottom = np.int64(band) * height // bands, (np.int64(band) + 1) * height // bands
        if bottom == height:
            bottom = haloed.shape[1]
        for c in range(channels):
            for row in range(top, bottom):
                line = haloed[c, row]
                for j in range(line.size):
                    line[j] = 0.0
        for row in range(height):
            if reach[row, 1] >= top and reach[row, 0] < bottom:
                _spread_row(values, motion, row, top, bottom, haloed)
