"""Access logs in; trained models, replays and reports out."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from wcache_predictor._training.api import train

__all__ = ["train"]


def __getattr__(name: str) -> object:
    """Import numpy only when it is needed, so that a command can say how to install it."""
    if name != "train":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from wcache_predictor._training.api import train

    return train
