"""Mutable records that Python builds and kernels receive as one pointer.

A named tuple of arrays is copied word by word at every call and has no mutable scalars, and
Numba's ``structref`` counts references at every field access. A :class:`Struct` is a row of
64-bit words that points at arrays which the Python object keeps alive::

    class Counter(Struct):
        total: int = 0
        bins: Floats

        @helper
        def add(self, i: int) -> None:
            self.total += 1
            self.bins[i] += 1.0

Methods are resolved by the struct's class when a kernel is compiled, so a kernel that calls
``move.step(...)`` is specialised for each kind of move.
"""

import ctypes
import inspect
import typing
from typing import Annotated, Any, ClassVar, NamedTuple, Self, dataclass_transform

import numpy as np
from llvmlite import ir
from numba.core import imputils, types
from numba.core.cgutils import gep_inbounds
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_builtin, models, register_model, unbox
from numba.np.numpy_support import as_dtype
from numpy.typing import NDArray

Floats = Annotated[NDArray[np.float64], types.float64[::1]]
Floats2D = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Singles = Annotated[NDArray[np.float32], types.float32[::1]]
Singles2D = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Ints = Annotated[NDArray[np.int64], types.int64[::1]]
Ints2D = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Int32s = Annotated[NDArray[np.int32], types.int32[::1]]
Mask = NDArray[np.bool_]  # For Python only: a struct cannot hold one.

_WORD = ir.IntType(64)
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


class _Field(NamedTuple):
    """Where a field lies in a struct's words, and its Numba type.

    An array takes one word for its address and one for each dimension. Any other field takes one.
    """

    offset: int
    type: Any
    layout: tuple[Any, int, bool] | None  # An array's required dtype, ndim and C-contiguity.


class _StructType(types.Type):
    """Numba's type for one subclass of :class:`Struct`."""

    def __init__(self, cls: type["Struct"]) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__qualname__}")


def _numba_type(annotation: Any) -> Any:
    """The Numba type of a field with this annotation."""
    if typing.get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    if typing.get_origin(annotation) is list:
        return types.CPointer(_numba_type(typing.get_args(annotation)[0]))
    return _SCALARS.get(annotation) or annotation._numba_type_


def address_of(array: NDArray[Any]) -> int:
    """The address of an array's first element, for use in Python."""
    # NumPy's ABI puts that pointer right after the object's header. `array.ctypes` is much slower.
    return ctypes.c_ssize_t.from_address(id(array) + object.__basicsize__).value


@dataclass_transform(kw_only_default=True)
class Struct:
    """The base class of structs, whose fields are numbers, C-ordered arrays, structs or lists of
    structs.
    """

    _numba_type_: ClassVar[_StructType]
    _fields: ClassVar[dict[str, _Field]] = {}
    _defaults: ClassVar[dict[str, Any]] = {}
    _size: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        """Lay out the new class's fields after its parent's, and register its compiled methods."""
        cls._numba_type_ = _StructType(cls)
        cls._fields, cls._defaults = dict(cls._fields), dict(cls._defaults)
        for name, annotation in inspect.get_annotations(cls).items():
            kind = _numba_type(annotation)
            layout = (as_dtype(kind.dtype), kind.ndim, True) if hasattr(kind, "ndim") else None
            field = cls._fields[name] = _Field(cls._size, kind, layout)
            cls._size += 1 + getattr(field.type, "ndim", 0)
            if name in vars(cls):
                cls._defaults[name] = vars(cls)[name]
            if field.type in _SCALARS.values():
                setattr(cls, name, _scalar_property(field))
        for name, member in vars(cls).items():
            if isinstance(member, CPUDispatcher):
                lower_builtin(member.py_func, types.VarArg(types.Any))(_method_lowering(name))

    def __init__(self, **values: Any) -> None:
        words = np.zeros(self._size + 1, np.int64)
        vars(self).update(_words=words, _floats=words.view(np.float64), _address=address_of(words))
        values = self._defaults | values
        if values.keys() != self._fields.keys():
            raise TypeError(f"{type(self).__name__}: check {values.keys() ^ self._fields.keys()}")
        self._assign(values)

    def __setattr__(self, name: str, value: Any) -> None:
        self._assign({name: value})

    def _assign(self, values: dict[str, Any]) -> None:
        """Write fields into the words that kernels read, and keep their values alive.

        A small run builds thousands of structs, so this is written for speed.
        """
        held, fields = vars(self), self._fields
        words = held["_words"].data
        for name, value in values.items():
            offset, kind, layout = fields[name]
            if layout:
                if layout != (value.dtype, value.ndim, value.flags.c_contiguous):
                    raise TypeError(f"{type(self).__name__}.{name} must be {kind}")
                words[offset] = address_of(value)
                for at, length in enumerate(value.shape, offset + 1):
                    words[at] = length
            elif kind is types.float64:
                held["_floats"][offset] = value
            elif type(kind) is _StructType:
                words[offset] = value._address
            elif type(kind) is types.CPointer:
                table = np.array([item._address for item in value], np.int64)
                held[f"_{name}_table"] = table
                words[offset] = address_of(table)
            else:
                words[offset] = int(value)
        held.update(values)

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def changed(self, **values: Any) -> Self:
        """A shallow copy with some fields replaced."""
        return type(self)(**self._values() | values)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self._values())


def _rebuild(cls: type[Struct], values: dict[str, Any]) -> Struct:
    return cls(**values)


def _scalar_property(field: _Field) -> property:
    """A property that reads a number from the struct's words, where kernels may change it."""
    storage = np.float64 if field.type is types.float64 else np.int64
    convert = {value: key for key, value in _SCALARS.items()}[field.type]
    return property(lambda self: convert(self._words.view(storage)[field.offset]))


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    """Tells Numba that compiled code holds a struct as a pointer to its words."""

    def __init__(self, manager: Any, kind: _StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_StructType)
def _unbox(kind: _StructType, obj: Any, c: Any) -> Any:
    """Emit code that turns a Python struct into its pointer, when a kernel is called."""
    address = c.pyapi.object_getattr_string(obj, "_address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    """Gives Numba the types of a struct's fields and methods."""

    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> Any:
        if name in kind.cls._fields:
            return kind.cls._fields[name].type
        method = getattr(kind.cls, name)

        class Method(AbstractTemplate):
            key = method.py_func

            def generic(self, args: Any, kws: Any) -> Any:
                call = types.Dispatcher(method).get_call_type(self.context, (kind, *args), kws)
                return call.as_method()

        return types.BoundFunction(Method, kind)


def _method_lowering(name: str) -> Any:
    """Make the function that emits a call of the method ``name``, for the struct's own class."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        compiled = getattr(signature.args[0].cls, name).overloads[tuple(signature.args)]
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, compiled.signature, args)

    return lower


def make_array(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """LLVM code for an array that borrows the memory at ``address``."""
    array = context.make_array(kind)(context, builder)
    itemsize = _WORD(as_dtype(kind.dtype).itemsize)
    strides = [builder.mul(length, itemsize) for length in shape[1:]] + [itemsize]
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return array._getvalue()


@imputils.lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, struct: _StructType, pointer: Any, name: str) -> Any:
    """Emit code that reads a field of a struct."""
    offset, kind, _ = struct.cls._fields[name]
    count = 1 + getattr(kind, "ndim", 0)
    word, *shape = (builder.load(gep_inbounds(builder, pointer, offset + i)) for i in range(count))
    if isinstance(kind, types.Array):
        return make_array(context, builder, kind, word, shape)
    value_type = context.get_value_type(kind)
    if kind is types.boolean:
        return builder.trunc(word, value_type)
    if kind in _SCALARS.values():
        return builder.bitcast(word, value_type)
    return builder.inttoptr(word, value_type)


@imputils.lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    """Emit code that assigns a scalar field of a struct."""
    offset, kind, _ = signature.args[0].cls._fields[name]
    if kind not in _SCALARS.values():
        raise TypeError(f"compiled code can assign scalar fields only, not {name}")
    value = context.cast(builder, args[1], signature.args[1], kind)
    widen = builder.zext if kind is types.boolean else builder.bitcast
    builder.store(widen(value, _WORD), gep_inbounds(builder, args[0], offset))
