"""One line of progress on standard error, when that is a terminal and the run is long."""

import sys
import time

from wcache_predictor._replay.simulation.workload import Progress

_QUIET_SECONDS = 0.5  # before the first line, and between lines


class ProgressLine:
    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._begun = 0
        self._shown = ""
        self._due = time.monotonic() + _QUIET_SECONDS

    def begin(self, name: str) -> Progress:
        self._begun += 1
        label = f"[{self._begun}/{self._steps}] {name}"
        return lambda done: self._show(f"{label}: {done:.0%}")

    def close(self) -> None:
        if self._shown:
            self._write("")

    def _show(self, text: str) -> None:
        if time.monotonic() >= self._due and sys.stderr.isatty():
            self._due = time.monotonic() + _QUIET_SECONDS
            self._write(text)

    def _write(self, text: str) -> None:
        print(f"\r{text:{len(self._shown)}}\r", end="", file=sys.stderr, flush=True)
        self._shown = text
