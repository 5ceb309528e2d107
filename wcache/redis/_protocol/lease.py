"""A key that gives one process a right for as long as it renews it."""

from dataclasses import dataclass

from wcache.redis._protocol import scripts
from wcache.redis._protocol.command import Command, script


@dataclass(slots=True, eq=False)
class Lease:
    """The right to compute one entry, or to govern."""

    name: bytes
    token: bytes
    held: bool = False

    def renewal(self, milliseconds: int) -> Command:
        return script(scripts.RENEW, [self.name], self.token, milliseconds, optional=True)
