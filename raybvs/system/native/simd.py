"""Eight-lane vectors for kernels.

These are LLVM's portable vectors: they become AVX-512, AVX2 or NEON where the CPU has them and
scalar code where it does not. Writing the lanes out fixes the order of every sum, which
auto-vectorisation could only do under ``fastmath``. Arrays that are loaded from are padded to a
whole number of vectors.
"""

import functools
import math
import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, config, types
from numba.extending import intrinsic, models, overload, register_model

from raybvs.system.native.jit import inline

# Eight doubles fill the widest registers, those of AVX-512. The width is the same on every CPU,
# because it decides the order of sums, and so the bits of a result.
LANES = 8

Vector: TypeAlias = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)
_INLINED = {"forceinline": True, "_nrt": False, "no_cfunc_wrapper": True}


class _VectorType(types.Type):
    """Numba's type for a vector. ``scalar`` is a lane's type, and ``lanes`` the LLVM vector."""

    def __init__(self, scalar: Any, lanes: ir.VectorType) -> None:
        self.scalar, self.lanes = scalar, lanes
        super().__init__(f"{scalar}x{LANES}")


_FLOATS, _BITS = _VectorType(types.float64, _DOUBLES), _VectorType(types.int64, _WORDS)
_SINGLES = _VectorType(types.float32, ir.VectorType(ir.FloatType(), LANES))


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.lanes)


def padded(length: int) -> int:
    """The least multiple of the vector width that holds ``length`` elements."""
    return -(-length // LANES) * LANES


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: _VectorType) -> Any:
    """Emit code that copies a scalar into every lane. A vector is returned as it is."""
    if isinstance(kind, _VectorType):
        return value
    scalar = context.cast(builder, value, kind, vector.scalar)
    empty = context.get_value_type(vector)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, LANES)(None))


def _llvm(builder: Any, name: str, *args: Any) -> Any:
    """Emit a call of the named LLVM intrinsic, whose result has its first argument's type."""
    prototype = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), args)


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _lanewise(vector: _VectorType, emit: Any, result: _VectorType | None = None) -> Any:
    """Make an intrinsic from ``emit(builder, *vectors)``, which writes its LLVM code.

    It takes up to three arguments of type ``vector``, and a scalar in place of any is copied to
    every lane. It returns the type ``result``, which by default is ``vector`` too.
    """

    def typed(*kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            return emit(builder, *(_spread(context, builder, *pair, vector) for pair in pairs))

        return (result or vector)(*kinds), generate

    # Numba reads an intrinsic's signature, so each number of arguments needs its own function.
    by_arity = [
        lambda typing, a: typed(a),
        lambda typing, a, b: typed(a, b),
        lambda typing, a, b, c: typed(a, b, c),
    ]
    return intrinsic(by_arity[emit.__code__.co_argcount - 2])


def _operator(vector: _VectorType, instruction: str, *symbols: Any) -> None:
    """Make the Python operators ``symbols`` apply an LLVM instruction to a type of vector."""
    apply = _lanewise(vector, lambda builder, a, b: getattr(builder, instruction)(a, b))

    for symbol in symbols:
        overload(symbol, jit_options=_INLINED)(
            lambda a, b: (lambda a, b: apply(a, b)) if vector in (a, b) else None
        )


_operator(_FLOATS, "fadd", operator.add, operator.iadd)
_operator(_FLOATS, "fsub", operator.sub, operator.isub)
_operator(_FLOATS, "fmul", operator.mul)
_operator(_FLOATS, "fdiv", operator.truediv)
_operator(_BITS, "add", operator.add, operator.iadd)
_operator(_BITS, "sub", operator.sub)
_operator(_BITS, "and_", operator.and_)
_operator(_BITS, "xor", operator.xor)
_operator(_BITS, "shl", operator.lshift)
_operator(_BITS, "lshr", operator.rshift)

spread = _lanewise(_FLOATS, lambda builder, a: a)
spread_bits = _lanewise(_BITS, lambda builder, a: a)
fma = _lanewise(_FLOATS, lambda builder, a, b, c: _llvm(builder, "llvm.fmuladd.v8f64", a, b, c))
spread_singles = _lanewise(_SINGLES, lambda builder, a: a)
fma_singles = _lanewise(_SINGLES, lambda b, x, y, z: _llvm(b, "llvm.fmuladd.v8f32", x, y, z))
popcount = _lanewise(_BITS, lambda builder, a: _llvm(builder, "llvm.ctpop.v8i64", a))
_maximum = _lanewise(_FLOATS, _larger)
minimum = _lanewise(_FLOATS, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
_where_positive = _lanewise(
    _FLOATS, lambda b, test, x, y: b.select(b.fcmp_ordered(">", test, _DOUBLES(None)), x, y)
)
_as_bits = _lanewise(_FLOATS, lambda builder, a: builder.bitcast(a, _WORDS), _BITS)
_as_floats = _lanewise(_BITS, lambda builder, a: builder.bitcast(a, _DOUBLES), _FLOATS)


def _lanes_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Emit a pointer to the vector that starts at ``array[index]``."""
    data = context.make_array(kind)(context, builder, array).data
    lanes = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(builder.gep(data, [index]), lanes.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Eight elements of a contiguous array, from ``index``. Singles and shorts become doubles."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_lanes_at(context, builder, array, *args), align=1)
        if array.dtype is types.uint16:
            return builder.sitofp(builder.zext(value, ir.VectorType(_INDEX, LANES)), _DOUBLES)
        return builder.fpext(value, _DOUBLES) if array.dtype is types.float32 else value

    floating = isinstance(array.dtype, types.Float) or array.dtype is types.uint16
    return (_FLOATS if floating else _BITS)(array, types.intp), generate


@intrinsic
def load_singles(typing: Any, array: Any, index: Any) -> Any:
    """Load eight singles without widening them, for the functions whose names end ``_singles``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_lanes_at(context, builder, array, *args), align=1)

    return _SINGLES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write eight elements from ``index`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if config.BOUNDSCHECK:  # Loads go unchecked, since they may pass a slice's end by design.
            length = context.make_array(array)(context, builder, args[0]).nitems
            for lane in (0, LANES - 1):
                at = builder.add(args[1], args[1].type(lane))
                cgutils.do_boundscheck(context, builder, at, length)
        builder.store(args[2], _lanes_at(context, builder, array, *args[:2]), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


def _by_halves(builder: Any, value: Any, combine: Any) -> Any:
    """Emit code that reduces a vector to a scalar, by combining its halves again and again."""
    for half in (4, 2, 1):
        indices = ir.VectorType(_INDEX, half)
        low = builder.shuffle_vector(value, value, indices(list(range(half))))
        high = builder.shuffle_vector(value, value, indices(list(range(half, 2 * half))))
        value = combine(low, high)
    return builder.extract_element(value, _INDEX(0))


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _by_halves(builder, args[0], builder.add if vector == _BITS else builder.fadd)

    return vector.scalar(vector), generate


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """The largest of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _by_halves(builder, args[0], functools.partial(_larger, builder))

    return types.float64(vector), generate


@inline
def dot(a: Any, b: Any, length: int) -> float:
    """The inner product of two arrays that are zero from ``length`` to the end of its vector."""
    even = odd = spread(0.0)
    i = 0
    while i + LANES < length:
        even = fma(load(a, i), load(b, i), even)
        odd = fma(load(a, i + LANES), load(b, i + LANES), odd)
        i += 2 * LANES
    if i < length:
        even = fma(load(a, i), load(b, i), even)
    return total(even + odd)


@inline
def add_scaled(target: Any, factor: float, source: Any, length: int) -> None:
    """``target += factor * source``, in whole vectors."""
    for i in range(0, length, LANES):
        store(target, i, fma(factor, load(source, i), load(target, i)))


@inline
def copy(target: Any, source: Any, length: int) -> None:
    """``target = source``, in whole vectors."""
    for i in range(0, length, LANES):
        store(target, i, load(source, i))


@inline
def fill(target: Any, value: float, length: int) -> None:
    """``target = value``, in whole vectors."""
    for i in range(0, length, LANES):
        store(target, i, spread(value))


# log 2 is split in two parts, so that multiplying the high part by an exponent is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # Adding this leaves the nearest integer in a double's low bits.
# The Taylor series of (e^x − 1)/x. Twelve terms are accurate to about 1e-15 for |x| ≤ (log 2)/2.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(1, 13))
# The series of 2·atanh(r)/r in powers of r². It gives log m = 2·atanh(r) for r = (m − 1)/(m + 1).
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))


@inline
def _cubic(x: Vector, square: Vector, series: Any, at: int) -> Vector:
    """Evaluate the cubic in ``x`` whose coefficients start at ``series[at]``; ``square`` is x².

    This is Estrin's scheme. Horner's rule would make every term wait for the one before.
    """
    return fma(fma(x, series[at + 3], series[at + 2]), square, fma(x, series[at + 1], series[at]))


@inline
def exp(x: Vector) -> Vector:
    """e^x to about 1e-15. It is exactly zero below −700 and stops growing at 700."""
    clipped = minimum(maximum(x, -700.0), 700.0)
    # Split x into power × log 2 + rest, so that e^x = 2^power × e^rest. The factor is 1/log 2.
    shifted = fma(clipped, 1.4426950408889634, _ROUNDER)
    power = shifted - _ROUNDER
    rest = fma(power, -_LN2_LOW, fma(power, -_LN2_HIGH, clipped))
    square = rest * rest
    fourth = square * square
    series = fma(_cubic(rest, square, _EXP_SERIES, 8), fourth, _cubic(rest, square, _EXP_SERIES, 4))
    series = fma(fma(series, fourth, _cubic(rest, square, _EXP_SERIES, 0)), rest, 1.0)
    return where_positive(x + 700.0, _as_floats(_as_bits(series) + (_as_bits(shifted) << 52)), 0.0)


@inline
def _log(x: Vector) -> Vector:
    # Split x into 2^power × mantissa, with the mantissa between √½ and √2.
    biased = (_as_bits(x) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)) >> 52
    mantissa = _as_floats(_as_bits(x) - ((biased - 1023) << 52))
    power = _as_floats(biased + 0x4330000000000000) - (2.0**52 + 1023)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    step = ratio * ratio
    square = step * step
    fourth = square * square
    series = fma(step, _ATANH_SERIES[9], _ATANH_SERIES[8])
    series = fma(series, fourth, _cubic(step, square, _ATANH_SERIES, 4))
    series = fma(series, fourth, _cubic(step, square, _ATANH_SERIES, 0))
    return fma(power, _LN2_HIGH, fma(series, ratio, power * _LN2_LOW))


# `log`, `maximum` and `where_positive` take scalars as well as vectors, so that a formula is
# written once for both.


def log(x: Vector) -> Vector:
    """The logarithm of positive normal numbers, to about 1e-15."""
    return math.log(x)


def maximum(x: Vector, y: Vector) -> Vector:
    return x if x > y else y


def where_positive(test: Vector, x: Vector, y: Vector) -> Vector:
    """Choose ``x`` where ``test`` is positive, and ``y`` elsewhere."""
    return x if test > 0.0 else y


def _overload_both(scalar: Any, vector: Any) -> None:
    """Have compiled calls of ``scalar`` use ``vector`` instead if any argument is a vector."""
    overload(scalar, jit_options=_INLINED, strict=False)(
        lambda *kinds: vector if _FLOATS in kinds else scalar
    )


_overload_both(log, lambda x: _log(x))
_overload_both(maximum, lambda x, y: _maximum(x, y))
_overload_both(where_positive, lambda test, x, y: _where_positive(test, x, y))
