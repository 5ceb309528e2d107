"""Entries that could not be replaced or removed, and must go as soon as Redis is back."""

import collections
import itertools
import threading
from collections.abc import Iterable

from wcache.redis._protocol.command import Operation, failed, on_key

_MOST_NAMES = 100_000
_PAGE = 500


class Outdated(collections.OrderedDict[bytes, object]):
    """Their names, each with a token of the last failure. Asking for a name needs no lock."""

    def __init__(self) -> None:
        super().__init__()
        self.after_fork()

    def after_fork(self) -> None:
        self._lock = threading.RLock()

    def add(self, names: list[bytes], share: float) -> bool:
        """Returns False if that would fill more than this share of the room."""
        with self._lock:
            if len(self) + sum(name not in self for name in names) > share * _MOST_NAMES:
                return False
            self.update(dict.fromkeys(names, object()))
        return True

    def discard(self, names: Iterable[bytes]) -> None:
        for name in names:
            with self._lock:
                self.pop(name, None)

    def remove_from_redis(self) -> Operation[None]:
        """Goes on while any removal succeeds. Those that fail move to the back of the queue."""
        while page := self._first_page():
            replies = yield [on_key("UNLINK", name) for name in page]
            with self._lock:
                for (name, token), reply in zip(page.items(), replies, strict=True):
                    if failed(reply):
                        if name in self:  # else it has been written meanwhile
                            self.move_to_end(name)
                    elif self.get(name) is token:  # else another write has failed meanwhile
                        del self[name]
            if all(map(failed, replies)):
                return

    def _first_page(self) -> dict[bytes, object]:
        with self._lock:
            return dict(itertools.islice(self.items(), _PAGE))
