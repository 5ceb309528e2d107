"""Time and memory of `wcache train` on a combined-format log, at a tenth of its length and at all.

    python bench/training.py [--lines 10000000]

The log is that of reading.py. The peer is reading the log alone.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

from reading import write_log

from wcache_predictor._logs import read_logs
from wcache_predictor._training.contest import hold_contest


def measure(path: Path) -> str:
    start = time.perf_counter()
    trace = read_logs(path)
    reading = time.perf_counter() - start
    hold_contest(trace, None)
    seconds = time.perf_counter() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{len(trace):>11,} lines {seconds:6.1f} s {seconds / reading:4.1f} x reading alone "
        f"{megabytes:6.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Time wcache train.")
    parser.add_argument("--lines", type=int, default=10_000_000)
    most = parser.parse_args().lines
    for lines in (most // 10, most):  # the shorter first, because the memory is a running peak
        with tempfile.NamedTemporaryFile() as log:
            write_log(Path(log.name), lines)
            print(measure(Path(log.name)), flush=True)


if __name__ == "__main__":
    main()
