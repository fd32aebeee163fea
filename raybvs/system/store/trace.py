"""The stored draws, in trace.zarr, which has one chunk for each chain and round.

Chains encode their own chunks and write them under keys that nobody else uses. Going through
zarr's array interface would cost more than a millisecond a chunk. A round always gives the same
bytes, so a repeated or late write is harmless. The arrays' shapes are written last, by the
process that holds the lease, and say how many draws count.
"""

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numcodecs.zstd import Zstd
from numpy.typing import NDArray

from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Floats2D, Ints
from raybvs.system.store.folder import Folder

PREFIX = "trace.zarr"
# Stored traces and checkpoints depend on CHUNK_DRAWS, CHUNK_SLOTS and STATISTICS, so changing any
# of them makes a new format.

# The number of draws in a chunk. Fewer would make more files, and more would make rounds longer.
CHUNK_DRAWS = 128
# A slot holds one active variable of a draw. A chunk is stored in parts of this many slots, so that
# the trace can widen as models grow. Wider parts would be mostly padding for small models.
CHUNK_SLOTS = 64
# The numbers that every run records for each draw.
STATISTICS = (
    "iteration",
    "size",
    "log_posterior",
    "weight",
    "sigma2",
    "variance_explained",
    "g",
    "acceptance_rate",
)


def statistics(hyperparameters: Iterable[str]) -> tuple[str, ...]:
    """The names of the columns of ``stats``: the standard ones, then any other hyperparameters."""
    return tuple(dict.fromkeys([*STATISTICS, *hyperparameters]))


class Draws(NamedTuple):
    """Draws from the posterior, as arrays whose leading axes are the draw, or the chain and draw.

    ``variable`` gives each active variable's row in the summary table, with −1 in unused slots, and
    ``beta`` gives its effect.
    """

    variable: NDArray[np.int32]
    beta: NDArray[np.float32]
    covariate_effect: Floats2D
    stats: Floats2D
    statistics: tuple[str, ...] = STATISTICS  # The names of the columns of `stats`.

    def transformed(self, function: Callable[[Any], Any]) -> "Draws":
        """These draws with ``function`` applied to each of their arrays."""
        return self._replace(**{name: function(getattr(self, name)) for name in _ARRAYS})

    def stat(self, name: str) -> Floats:
        return self.stats[..., self.statistics.index(name)]

    def mass(self) -> Floats2D:
        """What each draw counts for in an average, by chain and draw.

        That is its importance weight times the iterations that it stands for, which are more in
        later rounds. Chunks may have been skipped, so strides are taken within each.
        """
        strides = np.diff(self.stat("iteration"), prepend=0.0)
        count = strides.shape[1]
        firsts = np.arange(CHUNK_DRAWS, count, CHUNK_DRAWS)
        strides[:, firsts] = strides[:, np.where(firsts + 1 < count, firsts + 1, firsts - 1)]
        if count > 1:
            strides[:, 0] = strides[:, 1]
        return self.stat("weight") * strides


class Labels(NamedTuple):
    """The names along the last dimension of ``covariate_effect`` and of ``stats``."""

    covariate: tuple[str, ...]
    statistic: tuple[str, ...]


class Extent(NamedTuple):
    """The size of a trace: its chains, the draws in each, and the slots in each draw."""

    chains: int
    draws: int
    slots: int


# Each array's last dimension, type and fill value.
_ARRAYS = {
    "variable": ("slot", "<i4", -1),
    "beta": ("slot", "<f4", 0.0),
    "covariate_effect": ("covariate", "<f8", np.nan),
    "stats": ("statistic", "<f8", np.nan),
}
_ZSTD = Zstd(level=1, checksum=True)


def _key(name: str, chain: int, chunk: int, part: int) -> str:
    return f"{PREFIX}/{name}/c.{chain}.{chunk}.{part}"


def _widths(extent: Extent, columns: Labels) -> dict[str, int]:
    """The length of each dimension that can be the last of an array."""
    return {"slot": extent.slots} | {name: len(names) for name, names in columns._asdict().items()}


def write_chunk(folder: Folder, chain: int, chunk: int, draws: Draws) -> None:
    """Store one chunk of a chain's draws, padded to a whole chunk with the fill values."""
    for name, (dimension, dtype, fill) in _ARRAYS.items():
        values = getattr(draws, name)
        width = CHUNK_SLOTS if dimension == "slot" else values.shape[1]
        for part, start in enumerate(range(0, values.shape[1], width)):
            piece = values[:, start : start + width]
            whole = np.full((CHUNK_DRAWS, width), fill, dtype)
            whole[: len(piece), : piece.shape[1]] = piece
            folder.write(_key(name, chain, chunk, part), _ZSTD.encode(whole))


def write_tail(folder: Folder, extent: Extent, tail: list[Draws]) -> None:
    """Store each chain's draws of a last, unfinished round, which ``extent`` already counts."""
    for chain, draws in enumerate(tail):
        write_chunk(folder, chain, (extent.draws - len(draws.stats)) // CHUNK_DRAWS, draws)


def chunk_keys(chains: int, chunks: range, slots: int) -> Iterator[str]:
    """Every key that these chunks may have."""
    for name, (dimension, _, _) in _ARRAYS.items():
        for part in range(-(-slots // CHUNK_SLOTS) if dimension == "slot" else 1):
            yield from (_key(name, chain, c, part) for chain in range(chains) for c in chunks)


def stored_from(folder: Folder, first: int) -> list[str]:
    """The keys of all the stored chunks whose number is ``first`` or more."""
    return [
        f"{PREFIX}/{name}/{key}"
        for name in _ARRAYS
        for key in folder.names(f"{PREFIX}/{name}")
        if (found := re.fullmatch(r"c\.\d+\.(\d+)\.\d+", key)) and int(found[1]) >= first
    ]


def commit(
    folder: Folder, extent: Extent, columns: Labels, history: list[dict[str, float]]
) -> None:
    """Write the shapes, the labels and the adaptation history."""
    import zarr
    from zarr.codecs import ZstdCodec

    files: dict[str, Any] = {}
    create_array = functools.partial(
        zarr.create_group(zarr.storage.MemoryStore(files)).create_array,
        compressors=ZstdCodec(level=1, checksum=True),
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    parameters = list(dict.fromkeys(name for row in history for name in row)) or ["iterations"]
    for dimension, names in (columns._asdict() | {"parameter": parameters}).items():
        array = create_array(dimension, shape=(len(names),), dtype=str, dimension_names=[dimension])
        array[:] = np.array(names, object)
    for name, (dimension, dtype, fill) in _ARRAYS.items():
        width = _widths(extent, columns)[dimension]
        create_array(
            name,
            shape=(extent.chains, extent.draws, width),
            chunks=(1, CHUNK_DRAWS, CHUNK_SLOTS if dimension == "slot" else width),
            dtype=dtype,
            fill_value=fill,
            dimension_names=["chain", "draw", dimension],
        )
    table = np.array([[row.get(name, np.nan) for name in parameters] for row in history])
    create_array(
        "adaptation",
        shape=(len(history), len(parameters)),
        chunks=(256, len(parameters)),
        dtype="<f8",
        fill_value=np.nan,
        dimension_names=["round", "parameter"],
    )[:] = table.reshape(len(history), len(parameters))
    # Metadata is written after data, and that of `stats` last of all.
    for key in sorted(files, key=lambda key: (key.endswith(".json"), key.startswith("stats"))):
        data = files[key].to_bytes()
        if folder.read(f"{PREFIX}/{key}") != data:
            folder.write(f"{PREFIX}/{key}", data)


def _chunks_to_read(extent: Extent, most: int | None) -> Ints:
    """Choose all the chunks, or else evenly spaced whole ones with about ``most`` draws in all.

    A partly filled last chunk is chosen only if all are, since it may hold a single draw.
    """
    chunks = -(-extent.draws // CHUNK_DRAWS)
    affordable = chunks if most is None else max(most // (extent.chains * CHUNK_DRAWS), 1)
    if affordable >= chunks:
        return np.arange(chunks)
    last_whole = extent.draws // CHUNK_DRAWS - 1
    return np.linspace(last_whole, 0, affordable).round().astype(int)[::-1]


def read(folder: Folder, extent: Extent, columns: Labels, most: int | None = None) -> Draws:
    """Read the draws of every chain, or evenly spaced chunks if there are more than ``most``."""
    chunks = _chunks_to_read(extent, most)
    kept = int(np.minimum(extent.draws - chunks * CHUNK_DRAWS, CHUNK_DRAWS).sum())
    widths = _widths(extent, columns)
    arrays = {}
    for name, (dimension, dtype, fill) in _ARRAYS.items():
        width = CHUNK_SLOTS if dimension == "slot" else widths[dimension]
        out = np.full((extent.chains, len(chunks), CHUNK_DRAWS, widths[dimension]), fill, dtype)
        for chain, index, part in np.ndindex(*out.shape[:2], -(-out.shape[3] // width)):
            key = _key(name, chain, int(chunks[index]), part)
            # Only a chunk's first part must exist. The others are written if its models need them.
            if (data := folder.read(key)) is not None or part == 0:
                target = out[chain, index, :, part * width : (part + 1) * width]
                target[:] = _decode(folder, key, data, dtype, width)[:, : target.shape[1]]
        arrays[name] = out.reshape(extent.chains, -1, out.shape[3])[:, :kept]
    return Draws(**arrays, statistics=columns.statistic)


def _decode(folder: Folder, key: str, data: bytes | None, dtype: str, width: int) -> NDArray[Any]:
    """Decompress one part of a chunk, and raise InputError if it is missing or damaged."""
    try:
        return np.frombuffer(_ZSTD.decode(data or b"?"), dtype).reshape(CHUNK_DRAWS, width)
    except (RuntimeError, ValueError):
        fault = "missing" if data is None else "damaged"
        raise InputError(f"{folder.location}/{key} is {fault}.") from None
