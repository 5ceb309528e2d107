"""`wcache replay`: what the cache, its rivals and the optimum would have paid on a log."""

import argparse
import os
from contextlib import closing
from pathlib import Path

from wcache import WeightedPredictiveCache
from wcache._errors import InputError
from wcache_predictor._logs import add_log_arguments, read_from_arguments
from wcache_predictor._replay import Size, default_size, parse_size
from wcache_predictor._replay.comparison import STEPS, Replay, compare
from wcache_predictor._replay.report import as_html, as_json, as_text
from wcache_predictor._replay.simulation.progress import ProgressLine
from wcache_predictor._replay.simulation.real_cache import CacheOptions

_CHARTED_MULTIPLES = (0.25, 0.5, 1, 2, 4)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_log_arguments(parser)
    parser.add_argument(
        "--size",
        type=parse_size,
        metavar="N",
        help="entries, such as 1000, or bytes, such as 64MB (default: chosen from the log)",
    )
    parser.add_argument("--model", help="a file from `wcache train` (default: the bundled model)")
    parser.add_argument(
        "--policy", default="trustful", help="the cache's `policy` (default: %(default)s)"
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="the cache's `seed` (default: %(default)s)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument(
        "--html",
        type=Path,
        metavar="FILE",
        help="also write a report with charts; this replays five sizes",
    )


def run(arguments: argparse.Namespace) -> int:
    options = CacheOptions(arguments.model, arguments.policy, arguments.seed)
    # Mistakes in the options show now, not after minutes of reading and replaying.
    _check_options(options)
    if arguments.html:
        _check_report_path(arguments.html)

    trace = read_from_arguments(arguments)
    size = arguments.size or default_size(trace)
    size.room_needed(trace)  # so that an error names this size, not one of its multiples
    sizes = _charted_sizes(size) if arguments.html else [size]
    with closing(ProgressLine(STEPS * len(sizes))) as progress:
        by_size = [compare(trace, each, options, progress.begin) for each in sizes]

    replay = Replay(
        trace=trace,
        options=options,
        size_was_given=arguments.size is not None,
        comparison=by_size[sizes.index(size)],
    )
    if arguments.html:
        arguments.html.write_text(as_html(replay, by_size), "utf-8", errors="replace")
    print(as_json(replay) if arguments.json else as_text(replay))
    return 0


def _charted_sizes(size: Size) -> list[Size]:
    amounts = {max(1, round(size.amount * multiple)) for multiple in _CHARTED_MULTIPLES}
    return [Size(amount, size.in_bytes) for amount in sorted(amounts)]


def _check_options(options: CacheOptions) -> None:
    try:
        WeightedPredictiveCache(
            1, predictor=options.model, policy=options.policy, seed=options.seed
        )
    except ValueError as error:
        raise InputError(str(error)) from error


def _check_report_path(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"--html {path} is a folder; name a file")
    if not path.parent.is_dir():
        raise InputError(f"--html {path}: there is no folder {path.parent}")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"--html {path} cannot be written: permission denied")
    # `--html *.log` would otherwise overwrite the first log.
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--html {path} exists and is not named .html, so it is left alone")
