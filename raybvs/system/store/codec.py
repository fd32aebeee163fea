"""Checksummed MessagePack for structs that hold arrays. Nothing stored is ever executed."""

import hashlib
import io
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.lib import format as npy

from raybvs._version import FORMAT_VERSION
from raybvs.system.store import upgrade

T = TypeVar("T")

# A file's header is this signature, a byte for the format's version, and the body's SHA-256.
_MAGIC = b"raybvs\x00"
_HEADER_BYTES = len(_MAGIC) + 1 + 32
_ARRAY = 1  # The MessagePack extension code of an array, which is stored in .npy format.


class DamagedError(Exception):
    """The bytes are not what was written."""


def _encode_array(value: Any) -> Any:
    """Turn a NumPy scalar or array into something that MessagePack can hold."""
    if isinstance(value, np.generic):
        return value.item()
    # np.save would make two copies of the data.
    array = np.asarray(value, order="C")
    header = io.BytesIO()
    npy.write_array_header_1_0(header, npy.header_data_from_array_1_0(array))
    return msgspec.msgpack.Ext(_ARRAY, b"".join([header.getvalue(), array.data]))


def _header(version: int, body: memoryview) -> bytes:
    return _MAGIC + bytes([version]) + hashlib.sha256(body).digest()


def encode(value: Any) -> bytearray:
    """Serialise a value in the current format, behind a header with its checksum."""
    data = bytearray(_HEADER_BYTES)
    msgspec.msgpack.Encoder(enc_hook=_encode_array).encode_into(value, data, _HEADER_BYTES)
    data[:_HEADER_BYTES] = _header(FORMAT_VERSION, memoryview(data)[_HEADER_BYTES:])
    return data


def _unpack(data: bytes | bytearray) -> tuple[int, Any]:
    """Verify a file's checksum, and return its format version and its contents as plain values."""
    body = memoryview(data)[_HEADER_BYTES:]
    version = data[len(_MAGIC)] if len(data) >= _HEADER_BYTES else 0
    if not 1 <= version <= FORMAT_VERSION or data[:_HEADER_BYTES] != _header(version, body):
        raise DamagedError("its checksum does not match")
    return version, msgspec.msgpack.decode(
        body, ext_hook=lambda code, array: np.load(io.BytesIO(array), allow_pickle=False)
    )


def decode(data: bytes | bytearray, kind: upgrade.FileKind, schema: type[T]) -> T:
    """Decode a file of any released format, and upgrade it to the current ``schema``."""
    try:
        return upgrade.build(upgrade.upgraded(kind, *_unpack(data)), schema)
    except msgspec.ValidationError as error:
        raise DamagedError(str(error)) from None


def decode_array(data: bytes) -> np.ndarray:
    """Decode a file that holds a single array, which needs no upgrade."""
    return _unpack(data)[1]
