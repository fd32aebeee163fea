"""A matrix that no process holds whole: cut into *pieces*, which one actor on each node owns.

The command sends each piece once, from its scratch file, and again if its owner is lost.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ray
from numpy.typing import NDArray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.disk import DiskColumns
from raybvs.data.matrices.matrix import BLOCK_BYTES, Matrix
from raybvs.data.matrices.storage import Storage
from raybvs.system.machine import memory
from raybvs.system.native.structs import Floats2D, Int32s, Ints, Singles2D

# A matrix is cut into at least this many pieces, if it has the columns, so that the nodes get
# nearly equal shares. Each piece takes a remote call to send.
_LEAST_PIECES = 60

# An owner serves this many calls at once, so that reads need not wait behind a long product. Each
# call in progress takes memory of its own.
_CALLS_AT_ONCE = 8


class ShardActor:
    """The owner of one node's pieces.

    It holds them in memory while its limit allows, and the rest on its node's disk.
    """

    def __init__(self, like: NDArray[Any], step: int, limit: int | None, p: int) -> None:
        with memory.limited(limit):
            self.free_bytes = memory.allowed() - memory.needed_beside(p)
        if not limit:  # The node's chains need some memory too.
            self.free_bytes //= 2
        self.step = step
        self.disk = DiskColumns(like)
        self.in_memory: dict[int, NDArray[Any]] = {}
        self.on_disk: dict[int, int] = {}  # The first row on disk of each piece that is there.

    def keep(self, piece: int, block: NDArray[Any]) -> None:
        if block.nbytes <= self.free_bytes:
            self.in_memory[piece] = block.copy()
            self.free_bytes -= block.nbytes
        else:
            self.on_disk[piece] = self.disk.count
            self.disk.append(block)

    def held(self) -> int:
        """The bytes that it holds in memory."""
        return sum(block.nbytes for block in self.in_memory.values())

    def read(self, stored: Int32s) -> NDArray[Any]:
        """The columns with these indices in the storage, as the rows of one array."""
        pieces, rows = divmod(stored, self.step)
        block = np.empty((len(stored), self.disk.like.shape[1]), self.disk.like.dtype)
        for piece in np.unique(pieces).tolist():
            wanted = rows[pieces == piece]
            if piece in self.in_memory:
                block[pieces == piece] = self.in_memory[piece][wanted]
            else:
                block[pieces == piece] = self.disk.read(self.on_disk[piece] + wanted)
        return block

    def multiply(self, part: Matrix, vectors: Floats2D, threads: int) -> Singles2D:
        return replace(part, storage=Storage([], self)).multiply_roughly(vectors, threads)


@dataclass(frozen=True)
class Shards:
    """Where each piece is. Any process of the team can read columns through this."""

    actors: list[Any]
    cpus: list[int]  # The number of CPUs on each actor's node.
    owners: Ints  # For each piece, the index of its actor.
    step: int  # The number of columns in a piece.
    like: NDArray[Any]  # An array with the type and width of the stored columns.

    def _gather(self, stored: Int32s, ask: Callable[[int, Ints], Any], out: NDArray[Any]) -> Any:
        """Fill ``out`` by calling ``ask(owner, places)`` for each owner of some of the columns."""
        owners = self.owners[stored // self.step]
        places = {int(owner): np.flatnonzero(owners == owner) for owner in np.unique(owners)}
        calls = [ask(owner, place) for owner, place in places.items()]
        for call, place in zip(calls, places.values(), strict=True):
            out[place] = ray.get(call)
        return out

    def read(self, stored: Int32s) -> NDArray[Any]:
        def fetch(part: Int32s, out: NDArray[Any]) -> None:
            self._gather(part, lambda owner, at: self.actors[owner].read.remote(part[at]), out)

        block = np.empty((len(stored), self.like.shape[1]), self.like.dtype)
        for rows in batches(len(stored), block.strides[0], 2 * BLOCK_BYTES):
            fetch(stored[rows], block[rows])
        return block

    def multiply(self, matrix: Matrix, vectors: Floats2D) -> Singles2D:
        """The columns' rough inner products with the vectors, computed by their owners."""

        def ask(owner: int, place: Ints) -> Any:
            part = replace(matrix.take(place), storage=Storage([]))
            return self.actors[owner].multiply.remote(part, vectors, self.cpus[owner])

        return self._gather(matrix.stored, ask, np.empty((matrix.p, len(vectors)), np.float32))


class Keeper:
    """Sees to it, from the command's process, that every piece has a live owner."""

    def __init__(self, disk: DiskColumns, limit: int | None) -> None:
        self.disk, self.limit = disk, limit
        self.step = max(min(BLOCK_BYTES // disk.stride, disk.count // _LEAST_PIECES), 1)
        # The node that owns each piece, or None while no node does.
        self.owner_nodes: list[str | None] = [None] * -(-disk.count // self.step)
        self.actors: dict[str, Any] = {}

    def close(self) -> None:
        for actor in self.actors.values():
            ray.kill(actor)

    def _start(self, node: str) -> Any:
        options = {
            "num_cpus": 0,
            "max_concurrency": _CALLS_AT_ONCE,
            "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False),
            "name": f"raybvs-{uuid.uuid4().hex[:8]}-shard",
        }
        actor = ray.remote(ShardActor).options(**options)
        return actor.remote(self.disk.like, self.step, self.limit, self.disk.count)

    def _forget_the_dead(self) -> None:
        """Drop the actors that have died, and mark their pieces as having no owner."""
        for node, actor in list(self.actors.items()):
            try:
                ray.get(actor.held.remote())
            except (ray.exceptions.RayActorError, ray.exceptions.ActorUnschedulableError):
                ray.kill(self.actors.pop(node))
                self.owner_nodes = [None if owner == node else owner for owner in self.owner_nodes]

    def mend(self, say: Callable[[str], None]) -> Shards:
        """Send each piece that has no owner to the node that has fewest."""
        self._forget_the_dead()
        nodes = {n["NodeID"]: int(n["Resources"].get("CPU", 0)) for n in ray.nodes() if n["Alive"]}
        loads = {node: self.owner_nodes.count(node) for node, cpus in sorted(nodes.items()) if cpus}
        for piece in (piece for piece, owner in enumerate(self.owner_nodes) if owner is None):
            node = min(loads, key=lambda node: loads[node])
            self.actors[node] = self.actors.get(node) or self._start(node)
            rows = np.arange(piece * self.step, min((piece + 1) * self.step, self.disk.count))
            ray.get(self.actors[node].keep.remote(piece, self.disk.read(rows.astype(np.int32))))
            self.owner_nodes[piece] = node
            loads[node] += 1
        order, actors = list(self.actors), list(self.actors.values())
        most = max(ray.get([actor.held.remote() for actor in actors])) / self.disk.nbytes
        say(
            f"Ray: {len(actors)} nodes own the columns; none has over {most:.0%} of them in memory."
        )
        owners = np.array([order.index(owner or "") for owner in self.owner_nodes])
        return Shards(actors, [nodes.get(n, 1) for n in order], owners, self.step, self.disk.like)
