"""Raw addresses in kernels. Whoever supplies an address keeps its owner alive."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from raybvs.system.native.structs import make_array


def _array_at(dtype: Any) -> Any:
    """Make an intrinsic ``f(address, length)`` that views memory as an array of ``dtype``."""
    kind = dtype[::1]

    @intrinsic
    def array_at(typing: Any, address: Any, length: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return make_array(context, builder, kind, args[0], [args[1]])

        return kind(types.int64, types.int64), generate

    return array_at


floats_at = _array_at(types.float64)
singles_at = _array_at(types.float32)
bytes_at = _array_at(types.uint8)
shorts_at = _array_at(types.uint16)
words_at = _array_at(types.uint64)


@intrinsic
def address(typing: Any, array: Any) -> Any:
    """The address of an array's first element, for use in compiled code."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(array), generate


@intrinsic
def prefetch(typing: Any, at: Any) -> Any:
    """Start loading a line into the second-level cache. The address need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(args[0], pointer), flag(0), flag(2), flag(1)])
        return context.get_dummy_value()

    return types.none(types.int64), generate


@intrinsic
def call(typing: Any, function: Any) -> Any:
    """Call the C function ``void f(void)`` at an address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), [])
        return context.get_dummy_value()

    return types.none(types.int64), generate
