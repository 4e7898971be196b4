"""NumPy expressions over planes, evaluated in one parallel pass and in single precision.

NumPy takes a pass through memory for each operation, on one core. A *formula* is a function of
arrays and numbers that uses only operators, `numpy.where`, `numpy.clip` and the ufuncs listed here.
It is called once, on symbols, which gives a program for `programs.run`. So it cannot branch on its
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
_KINDS = {np.dtype(kind): n for n, kind in enumerate(programs.KINDS)} | {np.dtype(bool): 2}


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


class _Program(NamedTuple):
    steps: Array
    results: Array
    registers: int
    numbers: Array
    is_several: bool


def _traced(formula: Formula, count: int) -> _Program:
    if formula.__closure__:
        raise TypeError("a formula cannot close over variables; pass them as operands")
    found = formula(*(inputs := [_Symbol() for _ in range(count)]))
    results = found if isinstance(found, tuple) else (found,)
    numbers: dict[float, int] = {}
    order: dict[int, _Symbol] = {}

    def visit(value: Any) -> None:
        if not isinstance(value, _Symbol):
            numbers.setdefault(value, len(numbers))
        elif value.name and id(value) not in order:
            for argument in value.arguments:
                visit(argument)
            order[id(value)] = value

    for result in results:
        visit(result)
    places = {id(symbol): len(numbers) + n for n, symbol in enumerate(inputs)}
    last_use = {id(argument): key for key, step in order.items() for argument in step.arguments}
    kept, registers = {*map(id, inputs), *map(id, results)}, len(numbers) + count
    steps, free = [], list[int]()

    def offset(value: Any) -> int:
        return programs.RUN * (places[id(value)] if isinstance(value, _Symbol) else numbers[value])

    for key, step in order.items():
        ended = {id(a) for a in step.arguments if id(a) in order and last_use[id(a)] == key}
        free += [places[each] for each in ended - kept]
        places[key], registers = (free.pop(), registers) if free else (registers, registers + 1)
        steps.append([[*OPERATIONS].index(step.name), *map(offset, (step, *step.arguments))])
    table = np.array([[*step, 0, 0][:5] for step in steps], np.int64).reshape(-1, 5)
    constants = np.array([*numbers], np.float32)
    return _Program(
        table, np.array([*map(offset, results)]), registers, constants, found is results
    )


_programs: dict[tuple[CodeType, str, int], _Program] = {}


def _program(formula: Formula, count: int) -> _Program:
    # Code objects of two modules may be equal, and still mean other constants.
    key = formula.__code__, formula.__module__, count
    return _programs.get(key) or _programs.setdefault(key, _traced(formula, count))


def _readable(operand: Any) -> Array:
    array = np.asarray(operand)
    is_spaced = array.ndim and array.shape[-1] > 1 and array.strides[-1] not in (0, array.itemsize)
    return array.astype(np.float32, "C") if is_spaced or array.dtype not in _KINDS else array


@lru_cache(maxsize=4096)
def _layout(*arrays: tuple[Shape, Shape, np.dtype]) -> tuple[Array, Shape, Shape]:
    """The operands' table without their addresses, their common shape, and that to run over."""
    common = np.broadcast_shapes(*(shape for shape, _, _ in arrays))
    if len(common) > programs.AXES:
        raise ValueError(f"a formula takes at most {programs.AXES} axes; got {common}")
    table = np.zeros((len(arrays), 2 + programs.AXES), np.int64)
    for row, (shape, strides, dtype) in zip(table, arrays, strict=True):
        row[1], row[len(row) - len(shape) :] = _KINDS[dtype], np.greater(shape, 1) * strides
    *planes, height, width = (1,) * (programs.AXES - len(common)) + common
    if width and np.array_equal(table[:, -2], width * table[:, -1]):  # short rows are joined
        joined = max(n for n in range(1, programs.TASK // width + 2) if height % n == 0)
        table[:, -2], height, width = table[:, -2] * joined, height // joined, width * joined
    return table, common, (*planes, height, width)


def _layout_of(arrays: Sequence[Array]) -> tuple[Array, Shape, Shape]:
    return _layout(*[(array.shape, array.strides, array.dtype) for array in arrays])


def _run(program: _Program, arrays: Sequence[Array], is_summed: bool) -> tuple[Array, Shape]:
    keep_pace()
    table, shape, whole = _layout_of(arrays)
    (operands := table.copy())[:, 0] = [array.ctypes.data for array in arrays]
    return programs.run(*program[:4], operands, whole, is_summed), shape


def pointwise(formula: Formula, *operands: Any, dtype: type = np.float32, out: Any = None) -> Array:
    """The ``formula`` of the ``operands``, which broadcast. Several results are stacked.

    ``out`` may be one of the operands, and is a sequence if the results are several.
    """
    program, arrays = _program(formula, len(operands)), [*map(_readable, operands)]
    if is_new := out is None:
        out = np.empty((len(program.results),) * program.is_several + _layout_of(arrays)[1], dtype)
    targets = [*out] if program.is_several else [out]
    if not is_new:
        is_fit = all(_readable(own) is own and own.flags.writeable for own in targets)
        shapes = {own.shape for own in targets} if len(targets) == len(program.results) else {}
        if not (is_fit and shapes == {_layout_of(arrays + targets)[1]}):
            raise ValueError("out must hold each result whole, with adjacent columns")
    _run(program, arrays + targets, False)
    return out


def summed(formula: Formula, *operands: Any) -> Array:
    """`pointwise`, summed over the last two axes in double precision."""
    program = _program(formula, len(operands))
    sums, shape = _run(program, [*map(_readable, operands)], True)
    return sums.reshape((len(sums),) * program.is_several + shape[:-2])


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
