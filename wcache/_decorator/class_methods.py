"""Keeps `Shop.price.cache_invalidate(...)` working on a class method from Python 3.13 on.

There, `classmethod` no longer asks what it wraps to bind itself, so the function's controls would
not learn the class. Nor does it pass on `__set_name__`. So a cached function leaves a note in the
class body, and once the class exists, the note swaps in a `classmethod` that binds as before.
"""

import sys
from types import FrameType
from typing import Any

from wcache._decorator.function import CachedFunction

_NOTE = "__wcache_class_methods__"
_DEEPEST_DECORATOR = 10  # frames between the class body and here


class _BindingClassMethod(classmethod):  # type: ignore[type-arg]
    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self.__func__.__get__(type(instance) if owner is None else owner)


class _Note:
    def __set_name__(self, owner: type, note: str) -> None:
        type.__delattr__(owner, note)
        for name, member in list(vars(owner).items()):
            if type(member) is classmethod and type(member.__func__) is CachedFunction:
                type.__setattr__(owner, name, _BindingClassMethod(member.__func__))


def bind_if_class_method(qualname: str) -> None:
    owner = qualname.rpartition(".")[0]
    if sys.version_info < (3, 13) or not owner or owner.endswith("<locals>"):
        return
    frame: FrameType | None = sys._getframe(1)
    for _ in range(_DEEPEST_DECORATOR):
        if frame is None:
            return
        if frame.f_code.co_qualname == owner and "__qualname__" in frame.f_locals:
            if _NOTE not in frame.f_locals:
                frame.f_locals[_NOTE] = _Note()
            return
        frame = frame.f_back
