"""A log as columns: what the readers produce, and what training and replay consume."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True, kw_only=True)
class Trace:
    """Rows in time order. A column is None when the log has no such field, else it has no gaps."""

    names: list[str]  # by key number
    keys: NDArray[np.int32]  # key numbers
    deletes: NDArray[np.bool_]  # rows that remove their key; all others are look-ups
    times: NDArray[np.float64] | None = None  # seconds
    sizes: NDArray[np.int64] | None = None  # bytes, at least 1; 1 for a delete
    costs: NDArray[np.float64] | None = None  # seconds that a miss would take; may be 0
    notes: tuple[str, ...] = ()  # what the user should know about how the log was read

    def __len__(self) -> int:
        return len(self.keys)
