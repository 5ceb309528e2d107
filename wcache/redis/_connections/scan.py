"""Lists the names on every primary."""

from wcache.redis._connections.topology import Topology
from wcache.redis._protocol.command import Address, Command, Operation, RedisCacheError, require

_PAGE = 1_000


class Scan:
    """A walk over the names that match a pattern, on every primary. Names may repeat."""

    def __init__(self, topology: Topology, pattern: bytes) -> None:
        if not topology.primaries:
            raise RedisCacheError("no Redis primary has been found")
        self.cursors: dict[Address, bytes] = dict.fromkeys(topology.primaries, b"0")
        self.progress = 0.0  # about what share of the walk is done
        self._filter = ("MATCH", pattern, "COUNT", _PAGE)

    def page(self) -> Operation[list[bytes]]:
        """The next names. The walk is over when `cursors` is empty."""
        scans = [Command(node, ("SCAN", at, *self._filter)) for node, at in self.cursors.items()]
        replies = yield from require(scans + [Command(node, ("DBSIZE",)) for node in self.cursors])
        replies, sizes = replies[: len(scans)], replies[len(scans) :]
        self.progress = min(self.progress + _PAGE / max(1, *sizes), 1)
        moved = zip(self.cursors, replies, strict=True)
        self.cursors = {node: at for node, (at, _) in moved if at != b"0"}
        return [name for _, names in replies for name in names]
