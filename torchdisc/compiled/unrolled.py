"""Loops whose bodies are written out for one size, by running plain Python on symbols.

Numba's loops over a few states spend most of their time on indices, and Numba takes seconds to
compile a version for each size. Here Python's own loops unroll the arithmetic, which Numba's
compiler, LLVM, turns into machine code in some tens of milliseconds. A Numba function then `call`s
that by its address.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchdisc.compiled.elementary import EXP2, LOG_2, ROUNDER
from torchdisc.compiled.simd import WIDTH

_REAL, _INDEX = ir.DoubleType(), ir.IntType(64)
_SIGNATURE = ir.FunctionType(ir.VoidType(), [*[_REAL.as_pointer()] * 3, _INDEX])
_one_at_a_time = threading.Lock()


class Lanes:
    """A symbol for several float64 that go through the same arithmetic.

    A Python number stands for itself in every lane. Adding 0 or multiplying by 0 or 1 is free.
    """

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def __add__(self, other: "Number") -> "Lanes":
        return self if other == 0 else self._arithmetic("fadd", self, other)

    def __sub__(self, other: "Number") -> "Lanes":
        return self if other == 0 else self._arithmetic("fsub", self, other)

    def __rsub__(self, other: float) -> "Lanes":
        return self._arithmetic("fsub", other, self)

    def __mul__(self, other: "Number") -> Any:
        return 0.0 if other == 0 else self if other == 1 else self._arithmetic("fmul", self, other)

    def __truediv__(self, other: "Number") -> "Lanes":
        return self._arithmetic("fdiv", self, other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._arithmetic("fdiv", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def if_above(self, limit: "Number", then: "Number", otherwise: "Number") -> "Lanes":
        """Return `then` where this is above the limit, and elsewhere, as at NaN, `otherwise`."""
        is_above = self.builder.fcmp_ordered(">", self.value, self.operand(limit))
        return self._new(self.builder.select(is_above, *map(self.operand, (then, otherwise))))

    def sqrt(self) -> "Lanes":
        kind = self.value.type
        root = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), f"llvm.sqrt.v{kind.count}f64"
        )
        return self._new(self.builder.call(root, [self.value]))

    def polynomial(self, coefficients: Sequence[float]) -> "Lanes":
        """Evaluate a polynomial of odd degree, highest power first, in two chains that overlap."""
        odd, even, square = coefficients[0], coefficients[1], self * self
        for index in range(2, len(coefficients), 2):
            odd, even = odd * square + coefficients[index], even * square + coefficients[index + 1]
        return odd * self + even

    def decay(self) -> "Lanes":
        """Return exp(−x) for x ≥ 0, by the method of `elementary.exp2`; 0 below about 1e-150."""
        power = self * (-1 / LOG_2)
        rounded = power + ROUNDER
        found = (power - (rounded - ROUNDER)).polynomial(EXP2) * rounded._on_bits(("shl", 52))
        # Products of smaller numbers would be subnormal, which some processors are slow at.
        return self.if_above(350.0, 0.0, found)

    def split(self) -> tuple["Lanes", "Lanes"]:
        """Return the mantissa, in [1, 2), and the binary exponent of a positive number."""
        mantissa = self._on_bits(("and_", (1 << 52) - 1), ("or_", 1023 << 52))
        return mantissa, self._on_bits(("lshr", 52), ("or_", 1075 << 52)) - (2.0**52 + 1023)

    def operand(self, number: "Number") -> ir.Value:
        kind = self.value.type
        return number.value if isinstance(number, Lanes) else kind([float(number)] * kind.count)

    def _arithmetic(self, instruction: str, *numbers: "Number") -> "Lanes":
        # A product and a sum may round once; nothing is reordered.
        build = getattr(self.builder, instruction)
        return self._new(build(*map(self.operand, numbers), flags=("contract",)))

    def _on_bits(self, *steps: tuple[str, int]) -> "Lanes":
        kind = ir.VectorType(_INDEX, self.value.type.count)
        bits = self.builder.bitcast(self.value, kind)
        for instruction, operand in steps:
            bits = getattr(self.builder, instruction)(bits, kind([operand] * kind.count))
        return self._new(self.builder.bitcast(bits, self.value.type))

    def _new(self, value: ir.Value) -> "Lanes":
        return Lanes(self.builder, value)


Number = Lanes | float
Body = Callable[[list[Lanes], list[Lanes]], tuple[Sequence[Number], Number | None]]
"""A function from a state and a row to the next state, and anything for the row's last place."""


class Loop(NamedTuple):
    """Machine code that takes a state through some rows."""

    address: int
    engine: Any
    """Owns the code."""


def unrolled(
    prepare: Callable[[list[Lanes]], Body], values: int, state: int, row: int, lanes: int
) -> Loop:
    """Compile a loop for arrays (`values`, WIDTH), (`state`, WIDTH) and (rows, `row`, WIDTH).

    It works on their first few `lanes`. `prepare` takes the values, which do not change.
    """
    module, kind = ir.Module(), ir.VectorType(_REAL, lanes)
    function = ir.Function(module, _SIGNATURE, "loop")
    entry, inside, end = (function.append_basic_block() for _ in range(3))
    builder, (given, kept, rows, count) = ir.IRBuilder(entry), function.args

    def place(array: ir.Value, index: int) -> ir.Value:
        return builder.bitcast(builder.gep(array, [_INDEX(WIDTH * index)]), kind.as_pointer())

    def load(array: ir.Value, size: int) -> list[Lanes]:
        return [Lanes(builder, builder.load(place(array, k), align=8)) for k in range(size)]

    body, first = prepare(load(given, values)), load(kept, state)
    builder.branch(inside)
    builder.position_at_end(inside)
    index, now = builder.phi(_INDEX), [Lanes(builder, builder.phi(kind)) for _ in first]
    here = builder.gep(rows, [builder.mul(index, _INDEX(WIDTH * row))])
    later, written = body(now, load(here, row))
    if written is not None:
        builder.store(now[0].operand(written), place(here, row - 1), align=8)
    following = builder.add(index, _INDEX(1))
    index.add_incoming(_INDEX(0), entry)
    index.add_incoming(following, inside)
    for start, symbol, number in zip(first, now, later, strict=True):
        symbol.value.add_incoming(start.value, entry)
        symbol.value.add_incoming(symbol.operand(number), inside)
    builder.cbranch(builder.icmp_signed("<", following, count), inside, end)
    builder.position_at_end(end)
    for k, number in enumerate(later):
        builder.store(now[0].operand(number), place(kept, k), align=8)
    builder.ret_void()
    return _compiled(module)


def _compiled(module: ir.Module) -> Loop:
    with _one_at_a_time:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), jit=True
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), machine)
        engine.finalize_object()
        return Loop(engine.get_function_address("loop"), engine)


@intrinsic
def call(_: Any, address: Any, values: Any, state: Any, rows: Any, count: Any) -> Any:
    """Run the `Loop` at an address through one row or more, on contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        arrays = zip(signature.args[1:4], arguments[1:4], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        builder.call(builder.inttoptr(arguments[0], _SIGNATURE.as_pointer()), [*data, arguments[4]])
        return context.get_dummy_value()

    return types.void(types.i8, values, state, rows, types.i8), generate
