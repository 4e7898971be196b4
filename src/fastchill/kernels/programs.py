"""A formula's program as machine code, and its run over stacks of planes.

LLVM, which Numba brings, makes one loop of a program in 10 ms, where Numba would take 300. The code
is kept beside Numba's own. An *operand* is a row of integers: an address, and the strides in bytes
along `AXES` axes.
"""

import hashlib
import os
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding, ir
from numba import njit, prange
from numba.core import cgutils

from fastchill.kernels import simd
from fastchill.kernels.operations import OPERATIONS
from fastchill.kernels.policy import OPTIONS, helper, watching
from fastchill.kernels.simd import WIDE, Builder, Value, pointer
from fastchill.support.types import Array

AXES = 4
TASK = 8192  # values; sums are taken by task, so their bits do not depend on the threads
_WORD, _FLOAT, _DOUBLE = ir.IntType(64), ir.FloatType(), ir.DoubleType()
ELEMENTS = {"f": _FLOAT, "d": _DOUBLE, "b": ir.IntType(8), "?": ir.IntType(8)}  # by NumPy's letter
_lock = threading.Lock()


class Program(NamedTuple):
    """Values are numbered: the ``inputs``, and then each of the ``steps``.

    A step is a number, or an operation's name and the values that it takes.
    """

    inputs: int
    steps: tuple[float | tuple[str, *tuple[int, ...]], ...]
    results: tuple[int, ...]


Kinds = tuple[tuple[str, bool], ...]
"""Each operand's letter, and whether it changes along a row."""


class _Loop:
    """Writes ``f(sums, operands, place)``, for the rows that `run` puts in ``place``."""

    def __init__(self, function: ir.Function, program: Program, kinds: Kinds) -> None:
        self._program, self._kinds = program, kinds
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        sums, operands, place = function.args
        a, b, top, bottom, width = _words(builder, place, 5)
        words = _words(builder, operands, len(kinds) * (1 + AXES))
        zeros = ir.VectorType(_DOUBLE, WIDE)(None)
        summed = program.results if len(kinds) == program.inputs else ()
        self._totals = [cgutils.alloca_once_value(builder, zeros) for _ in summed]
        with cgutils.for_range(builder, bottom, top) as row:
            starts = []
            for n, (letter, _) in enumerate(kinds):
                address, *strides = words[n * (1 + AXES) : (n + 1) * (1 + AXES)]
                for index, stride in zip((a, b, row.index), strides, strict=False):
                    address = builder.add(address, builder.mul(index, stride))
                starts.append(builder.inttoptr(address, ELEMENTS[letter].as_pointer()))
            self._row(starts, width)
        for n, total in enumerate(self._totals):
            name = f"llvm.vector.reduce.fadd.v{WIDE}f64"
            value = simd.call(builder, name, _DOUBLE, _DOUBLE(0), builder.load(total))
            builder.store(value, builder.gep(sums, [_WORD(n)]))
        builder.ret_void()

    def _row(self, starts: list[Value], width: Value) -> None:
        builder, program = self._builder, self._program
        varying = [n for n in range(program.inputs) if self._kinds[n][1]]
        values: list[Value] = [
            None if n in varying else self._single(simd.spread(builder, builder.load(start), WIDE))
            for n, start in enumerate(starts[: program.inputs])
        ]
        totals = [*map(builder.load, self._totals)]
        before, loop, after = builder.block, *(builder.append_basic_block() for _ in range(2))
        builder.branch(loop)
        builder.position_at_end(loop)
        column, *sums = carried = [builder.phi(own.type) for own in (width, *totals)]
        count, places = builder.sub(width, column), [builder.gep(own, [column]) for own in starts]
        found = simd.loaded(builder, [places[n] for n in varying], count, WIDE)
        for n, own in zip(varying, found, strict=True):
            values[n] = self._single(own)
        for step in program.steps:
            values.append(
                OPERATIONS[step[0]](builder, *(values[n] for n in step[1:]))
                if isinstance(step, tuple)
                else ir.VectorType(_FLOAT, WIDE)([step] * WIDE)
            )
        results, following = (
            [values[n] for n in program.results],
            [builder.add(column, _WORD(WIDE))],
        )
        if not sums:
            simd.stored(builder, places[program.inputs :], results, count)
        for total, own in zip(sums, results, strict=False):
            own = builder.select(simd.first_lanes(builder, count, WIDE), own, own.type(None))
            following.append(builder.fadd(total, simd.converted(builder, own, _DOUBLE)))
        for own, first, later in zip(carried, (_WORD(0), *totals), following, strict=True):
            own.add_incoming(first, before)
            own.add_incoming(later, builder.block)
        builder.cbranch(builder.icmp_signed("<", following[0], width), loop, after)
        builder.position_at_end(after)
        for total, own in zip(self._totals, following[1:], strict=True):
            builder.store(own, total)

    def _single(self, vector: Value) -> Value:
        return simd.converted(self._builder, vector, _FLOAT)


def _words(builder: Builder, start: Value, count: int) -> list[Value]:
    return [builder.load(builder.gep(start, [_WORD(n)])) for n in range(count)]


class _Compiler:
    """For this processor."""

    def __init__(self) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        host = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
        target = binding.Target.from_triple(binding.get_process_triple())
        self._machine = target.create_target_machine(*host, opt=1, jit=True)
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), self._machine)
        # The kernel's name holds a digest of the sources.
        self._version = host, llvmlite.__version__, run.__qualname__
        self._addresses: dict[str, int] = {}

    def address(self, program: Program, kinds: Kinds) -> int:
        name = (
            "formula" + hashlib.sha256(repr((program, kinds, self._version)).encode()).hexdigest()
        )
        if name not in self._addresses:
            code = binding.ObjectFileRef.from_data(self._cached(name, program, kinds))
            self._engine.add_object_file(code)
            self._addresses[name] = self._engine.get_function_address(name)
        return self._addresses[name]

    def _cached(self, name: str, program: Program, kinds: Kinds) -> bytes:
        path = Path(run.stats.cache_path, f"{name[:39]}.o") if OPTIONS["cache"] else None
        if path and path.exists():
            return path.read_bytes()
        arguments = [_DOUBLE.as_pointer(), _WORD.as_pointer(), _WORD.as_pointer()]
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), arguments), name)
        _Loop(function, program, kinds)
        code = bytes(self._machine.emit_object(binding.parse_assembly(str(function.module))))
        if path:
            with suppress(OSError):
                (aside := path.with_suffix(f".{os.getpid()}")).write_bytes(code)
                aside.replace(path)
        return code


_compiler = cache(_Compiler)


def compiled(program: Program, kinds: Kinds) -> int:
    """The address of its code, which writes the operands beyond the inputs, or else sums."""
    with _lock:
        return _compiler().address(program, kinds)


@helper
def _band(code: int, operands: Array, shape: Array, task: int, bands: int, sums: Array) -> None:
    plane, band = divmod(task, bands)
    place = np.empty(5, np.int64)
    place[0], place[1] = divmod(plane, shape[1])
    place[2], place[3], place[4] = (
        band * shape[2] // bands,
        (band + 1) * shape[2] // bands,
        shape[3],
    )
    _call(code, sums[task], operands, place)


@helper
def _call(code: int, sums: Array, operands: Array, place: Array) -> None:
    simd.call_address(code, sums.ctypes.data, pointer(operands), pointer(place))


@njit(parallel=True, **OPTIONS)
@watching("operations", "programs")
def run(code: int, operands: Array, shape: Array, bands: int, sums: Array) -> None:
    """Each plane of that ``shape`` in so many ``bands``, which have a row of ``sums`` each."""
    for task in prange(len(sums)):
        _band(code, operands, shape, np.int64(task), bands, sums)
