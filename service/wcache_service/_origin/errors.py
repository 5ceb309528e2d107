"""The ways in which the origin fails."""

from typing import Self


class OriginError(Exception):
    """The origin gave no usable answer. Its text is for the operator, and never for a client."""

    status = 502
    public_text = "The origin gave no valid answer."

    def anew(self) -> Self:
        """To raise or keep. A traceback on a kept error is a cycle, which would hold a body."""
        return type(self)(*self.args)


class NotConnected(OriginError):
    """Nothing was sent, so any request may be sent elsewhere."""


class Unanswered(OriginError):
    """The connection ended before the first byte of an answer. The origin may have acted."""


class TimedOut(OriginError):
    status = 504
    public_text = "The origin took too long."


class ConnectTimedOut(NotConnected, TimedOut):
    pass
