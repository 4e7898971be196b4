"""NumPy expressions over planes, evaluated in one parallel pass and in single precision.

NumPy takes a pass through memory for each operation, on one core. A *formula* is a function of
arrays and numbers that uses only operators, `numpy.where`, `numpy.clip` and the ufuncs listed here.
It is called once, on symbols, which gives a program that is compiled. So it cannot branch on its
arguments, and may not close over variables. Called on arrays it is plain NumPy.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fastchill.kernels import programs
from fastchill.kernels.operations import OPERATIONS
from fastchill.kernels.policy import keep_pace
from fastchill.support.types import Array

Formula = Callable[..., Any]
Shape = tuple[int, ...]
_KINDS = frozenset(map(np.dtype, programs.ELEMENTS))


def _power(base: "_Symbol", exponent: Any) -> Any:
    if isinstance(exponent, int) and exponent > 0:
        half = _power(base * base, exponent // 2) if exponent > 1 else base
        return half * base if exponent > 1 and exponent % 2 else half
    return np.exp(exponent * np.log(base))


_DERIVED: dict[str, Formula] = {
    "power": _power,
    "negative": lambda a: 0 - a,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "not_equal": lambda a, b: 1 - np.equal(a, b),
    "isnan": lambda a: 1 - np.equal(a, a),
    "invert": lambda a: 1 - a,
    "bitwise_and": np.multiply,
    "bitwise_or": np.maximum,
}


class _Symbol(NDArrayOperatorsMixin):
    """The result of an operation on ``arguments``; or, with neither, one of the formula's own."""

    def __init__(self, name: str = "", *arguments: Any) -> None:
        self.name, self.arguments = name, arguments

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch; use numpy.where")

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **_: Any) -> Any:
        return self.__array_function__(ufunc, (), arguments, {})

    def __array_function__(self, function: Any, _: Any, arguments: Any, __: Any) -> Any:
        if (name := function.__name__) in _DERIVED:
            return _DERIVED[name](*arguments)
        return _Symbol(name, *arguments) if name in OPERATIONS else NotImplemented


def _traced(formula: Formula, count: int) -> tuple[programs.Program, bool]:
    """Its program, and whether the results are several."""
    if formula.__closure__:
        raise TypeError("a formula cannot close over variables; pass them as operands")
    found = formula(*(inputs := [_Symbol() for _ in range(count)]))
    numbers, steps = {id(symbol): n for n, symbol in enumerate(inputs)}, list[Any]()

    def numbered(value: Any) -> int:
        if id(value) not in numbers:
            is_step = isinstance(value, _Symbol)
            step: Any = (value.name, *map(numbered, value.arguments)) if is_step else float(value)
            numbers[id(value)] = count + len(steps)
            steps.append(step)
        return numbers[id(value)]

    results = tuple(map(numbered, found if isinstance(found, tuple) else (found,)))
    return programs.Program(count, tuple(steps), results), isinstance(found, tuple)


class _Compiled:
    """A formula of so many operands, and its code for each of their kinds."""

    def __init__(self, formula: Formula, count: int) -> None:
        self.program, is_several = _traced(formula, count)
        self.lead = (len(self.program.results),) * is_several
        self._code: dict[programs.Kinds, int] = {}

    def run(self, arrays: Sequence[Array], layout: "_Layout", sums: int) -> Array:
        """Returns so many ``sums`` for each task."""
        keep_pace()
        if (code := self._code.get(layout.kinds)) is None:
            code = self._code[layout.kinds] = programs.compiled(self.program, layout.kinds)
        (operands := layout.table.copy())[:, 0] = [array.ctypes.data for array in arrays]
        out = np.empty((layout.tasks, sums))
        programs.run(code, operands, layout.joined, layout.bands, out)
        return out


_known: dict[tuple[CodeType, str, int], _Compiled] = {}


def _compiled(formula: Formula, count: int) -> _Compiled:
    # Code objects of two modules may be equal, and still mean other constants.
    key = formula.__code__, formula.__module__, count
    return _known.get(key) or _known.setdefault(key, _Compiled(formula, count))


def _readable(operand: Any) -> Array:
    array = np.asarray(operand)
    is_spaced = array.ndim and array.shape[-1] > 1 and array.strides[-1] not in (0, array.itemsize)
    return array.astype(np.float32, "C") if is_spaced or array.dtype not in _KINDS else array


class _Layout(NamedTuple):
    """The operands' ``table`` without their addresses, their ``shape``, and that to run over."""

    table: Array
    kinds: programs.Kinds
    shape: Shape
    joined: Array
    bands: int
    tasks: int


@lru_cache(maxsize=4096)
def _layout(*arrays: tuple[Shape, Shape, np.dtype]) -> _Layout:
    common = np.broadcast_shapes(*(shape for shape, _, _ in arrays))
    if len(common) > programs.AXES:
        raise ValueError(f"a formula takes at most {programs.AXES} axes; got {common}")
    table = np.zeros((len(arrays), 1 + programs.AXES), np.int64)
    for row, (shape, strides, _) in zip(table, arrays, strict=True):
        row[len(row) - len(shape) :] = np.greater(shape, 1) * strides
    outer, inner, height, width = (1,) * (programs.AXES - len(common)) + common
    if width and np.array_equal(table[:, -2], width * table[:, -1]):  # short rows are joined
        rows = max(n for n in range(1, programs.TASK // width + 2) if height % n == 0)
        table[:, -2], height, width = table[:, -2] * rows, height // rows, width * rows
    kinds = tuple((own[2].char, bool(row[-1])) for own, row in zip(arrays, table, strict=True))
    bands = max(min(height * width // programs.TASK, height), 1)
    joined = np.array([outer, inner, height, width])
    return _Layout(table, kinds, common, joined, bands, outer * inner * bands)


def _layout_of(arrays: Sequence[Array]) -> _Layout:
    return _layout(*[(array.shape, array.strides, array.dtype) for array in arrays])


def pointwise(formula: Formula, *operands: Any, dtype: type = np.float32, out: Any = None) -> Array:
    """The ``formula`` of the ``operands``, which broadcast. Several results are stacked.

    ``out`` may be one of the operands, and is a sequence if the results are several.
    """
    code, arrays = _compiled(formula, len(operands)), [*map(_readable, operands)]
    if is_new := out is None:
        out = np.empty(code.lead + _layout_of(arrays).shape, dtype)
    targets = [*out] if code.lead else [out]
    layout = _layout_of(arrays := arrays + targets)
    if not is_new:
        is_fit = all(_readable(own) is own and own.flags.writeable for own in targets)
        shapes = {own.shape for own in targets} if len(targets) == len(code.program.results) else {}
        if not (is_fit and shapes == {layout.shape}):
            raise ValueError("out must hold each result whole, with adjacent columns")
    code.run(arrays, layout, 0)
    return out


def summed(formula: Formula, *operands: Any) -> Array:
    """`pointwise`, summed over the last two axes in double precision."""
    code, arrays = _compiled(formula, len(operands)), [*map(_readable, operands)]
    layout, count = _layout_of(arrays), len(code.program.results)
    sums = code.run(arrays, layout, count).reshape(-1, layout.bands, count).sum(axis=1)
    return np.ascontiguousarray(sums.T).reshape(code.lead + layout.shape[:-2])


def single(values: Array) -> Array:
    """``values`` as kernels take them: in single precision, contiguous and writeable."""
    if values.dtype == np.float32 and values.flags.carray:
        return values
    return (
        pointwise(lambda a: a, values)
        if values.ndim <= programs.AXES
        else np.array(values, np.float32, order="C")
    )


def product(a: Any, b: Any) -> Array:
    """The commonest formula."""
    return pointwise(lambda a, b: a * b, a, b)


def inner(a: Any, b: Any) -> float:
    """The sum of all products."""
    return float(summed(lambda a, b: a * b, a, b).sum())


def ramp(values: Any, none: float, full: float) -> Any:
    """For use in formulas: from 0 at ``none`` to 1 at ``full``."""
    return np.clip((values - none) / (full - none), 0, 1)


def exactly(formula: Formula, *operands: Any, like: Array | None = None) -> Array:
    """`pointwise`; but NumPy's own result if the first operand, or ``like``, is not single."""
    is_single = (operands[0] if like is None else like).dtype == np.float32
    return pointwise(formula, *operands) if is_single else formula(*operands)
