"""A Numba type for sixteen float64 that go through the same arithmetic.

With it a function reads like the scalar textbook loop, and runs on vector registers whatever the
compiler makes of the loop. LLVM splits the sixteen over the registers that the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
Vector = Any
"""Sixteen float64, or an array of such. Where one is expected, a number stands for sixteen."""

_REALS, _BITS = (ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.IntType(64)))
_INDEX = ir.IntType(32)
_FUSABLE = ("contract",)  # A product and a sum may round once; nothing is reordered.


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, _REALS)


def _operation(build: Callable[..., ir.Value]) -> Callable[..., tuple[Any, Any]]:
    """Wrap a function of a builder and vectors as `intrinsic` wants, for any argument types."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        vectors = [
            argument
            if kind == _VECTOR
            else _repeated(builder, context.cast(builder, argument, kind, types.f8))
            for argument, kind in zip(arguments, signature.args, strict=True)
        ]
        return build(builder, *vectors)

    return lambda *kinds: (_VECTOR(*kinds), generate)


def _repeated(builder: Any, number: ir.Value) -> ir.Value:
    first = builder.insert_element(_REALS(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _unary(build: Callable[..., ir.Value]) -> Any:
    return intrinsic(lambda _, a: _operation(build)(a))


def _binary(build: Callable[..., ir.Value]) -> Any:
    return intrinsic(lambda _, a, b: _operation(build)(a, b))


def _builtin(name: str) -> Callable[..., ir.Value]:
    def build(builder: Any, *vectors: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_REALS, [_REALS] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return build


def _overload(instruction: str, *symbols: Any) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSABLE))
    for symbol in symbols:
        overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _VECTOR in (a, b) else None)


_overload("fadd", operator.add, operator.iadd)
_overload("fsub", operator.sub, operator.isub)
_overload("fmul", operator.mul, operator.imul)
_overload("fdiv", operator.truediv, operator.itruediv)

broadcast = _unary(lambda _, a: a)
sqrt = _unary(_builtin("sqrt"))
absolute = _unary(_builtin("fabs"))
copysign = _binary(_builtin("copysign"))
# These two give their second argument if either is NaN.
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` where a > b, and elsewhere, as at NaN, `otherwise`."""

    def build(builder: Any, a: ir.Value, b: ir.Value, *choices: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", a, b), *choices)

    return _operation(build)(a, b, then, otherwise)


@intrinsic
def any_greater(_: Any, a: Any, b: Any) -> Any:
    def build(builder: Any, a: ir.Value, b: ir.Value) -> ir.Value:
        flags = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", flags, ir.IntType(WIDTH)(0))

    return types.boolean(a, b), _operation(build)(a, b)[1]


def _on_bits(instruction: str, *operands: int) -> Callable[..., ir.Value]:
    def build(builder: Any, a: ir.Value) -> ir.Value:
        bits = builder.bitcast(a, _BITS)
        for name, operand in zip(instruction.split(), operands, strict=True):
            bits = getattr(builder, name)(bits, _BITS([operand] * WIDTH))
        return builder.bitcast(bits, _REALS)

    return build


into_exponent = _unary(_on_bits("shl", 52))
"""The number whose exponent field is the lowest bits of the argument."""
exponent_field = _unary(_on_bits("lshr or_", 52, 1075 << 52))
"""The number 2⁵² plus the exponent field of a positive number."""
mantissa = _unary(_on_bits("and_ or_", (1 << 52) - 1, 1023 << 52))
"""The mantissa of a positive number, in [1, 2)."""
level = _unary(_on_bits("add and_", 1 << 23, -(1 << 24)))
"""The rounding of `criteria.ranking.level`, which makes near-ties ties."""


@intrinsic
def as_vectors(_: Any, floats: Any) -> Any:
    """View a contiguous float64 array (..., WIDTH) as an array (...) of vectors."""
    kind = types.Array(_VECTOR, floats.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        source = context.make_array(floats)(context, builder, arguments[0])
        view = context.make_array(kind)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, _REALS.as_pointer()),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=context.get_constant(types.intp, 8 * WIDTH),
            meminfo=source.meminfo,
        )
        return impl_ret_borrowed(context, builder, kind, view._getvalue())

    return (kind(floats), generate) if floats.layout == "C" else None


@intrinsic
def taken(_: Any, floats: Any, index: Any) -> Any:
    """Return the vector `floats[index]`, for contiguous arrays and WIDTH indices in range."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        source, places = (
            context.make_array(kind)(context, builder, argument).data
            for kind, argument in zip(signature.args, arguments, strict=True)
        )
        vector = _REALS(ir.Undefined)
        for lane in map(_INDEX, range(WIDTH)):
            entry = builder.gep(source, [builder.load(builder.gep(places, [lane]))])
            vector = builder.insert_element(vector, builder.load(entry), lane)
        return vector

    return _VECTOR(floats, index), generate


@intrinsic
def spliced(_: Any, floats: Any, first: Any, second: Any, split: Any) -> Any:
    """Return `floats[first + lane]` below lane `split`, then `[second + lane]`; contiguous only."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        source = context.make_array(floats)(context, builder, arguments[0]).data
        pointers = (builder.gep(source, [start]) for start in arguments[1:3])
        runs = (
            builder.load(builder.bitcast(pointer, _REALS.as_pointer()), align=8)
            for pointer in pointers
        )
        limit = _repeated(builder, context.cast(builder, arguments[3], split, types.f8))
        lanes = _REALS([float(lane) for lane in range(WIDTH)])
        return builder.select(builder.fcmp_ordered("<", lanes, limit), *runs)

    return _VECTOR(floats, first, second, split), generate
