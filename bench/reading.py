"""Time and memory of reading a combined-format log, at a tenth of its length and at all of it.

    python bench/reading.py [--lines 10000000] [--keep FILE]

The log is generated: a request time ends each line, lines are slightly out of order, one in ten
is a 304, and about three in ten have a URL of their own. The peer is a bare loop that only
matches each line against a regular expression.
"""

import argparse
import random
import re
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from wcache_predictor._logs import read_logs

AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0"
PEER = re.compile(r'(\S+) \S+ \S+ \[([^\]]+)\] "(\S+) (\S+) [^"]*" (\d+) (\S+) "[^"]*" "[^"]*"(.*)')


def write_log(path: Path, lines: int) -> None:
    draw = random.Random(1).random
    seconds = range(1_700_000_000, 1_700_000_003 + lines // 100)
    stamps = [time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(second)) for second in seconds]
    with path.open("w") as file:
        for line in range(lines):
            item = 10**6 + line if draw() < 0.3 else int(100_000 ** draw())
            answer = "304 0" if draw() < 0.1 else f"200 {200 + item * 7919 % 50_000}"
            file.write(
                f"192.0.2.{line % 250} - - [{stamps[line // 100 + int(draw() * 3)]}] "
                f'"GET /shop/department-{item % 40}/products/{item}?view=full HTTP/1.1" {answer} '
                f'"https://example.com/shop/" "{AGENT}" {(1 + item % 97) * draw() / 100:.3f}\n'
            )


def measure(path: Path) -> str:
    start = time.process_time()
    with path.open() as file:
        lines = sum(1 for line in file if PEER.match(line))
    peer = time.process_time() - start
    trace = read_logs(path)
    seconds = time.process_time() - start - peer
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{lines:>11,} lines {len(trace.names):>10,} URLs {seconds:6.1f} s of CPU "
        f"{seconds / peer:4.1f} x the bare loop {megabytes:6.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the log reader.")
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--keep", type=Path, metavar="FILE", help="leave the log here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = arguments.keep or Path(folder, "access.log")
        for lines in (arguments.lines // 10, arguments.lines):
            write_log(path, lines)
            with ProcessPoolExecutor(1) as fresh_process:
                print(fresh_process.submit(measure, path).result(), flush=True)


if __name__ == "__main__":
    main()
