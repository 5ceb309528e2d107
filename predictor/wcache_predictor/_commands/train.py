"""`wcache train`: learn a model from logs, and prove it on their last part."""

import argparse
import os
from contextlib import closing

from wcache_predictor._logs import add_log_arguments, read_from_arguments
from wcache_predictor._replay import parse_size
from wcache_predictor._replay.simulation.progress import ProgressLine
from wcache_predictor._training.contest import STEPS, hold_contest
from wcache_predictor._training.fit import import_lightgbm
from wcache_predictor._training.output import check_output, write_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_log_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the file to write")
    parser.add_argument(
        "--size",
        type=parse_size,
        metavar="N",
        help="the cache's entries, such as 1000, or bytes, such as 64MB (default: from the log)",
    )


def run(arguments: argparse.Namespace) -> int:
    check_output(arguments.output, arguments.logs)
    # LightGBM's threads otherwise spin while they wait, which is ruinous on a busy machine.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    import_lightgbm()
    trace = read_from_arguments(arguments)
    with closing(ProgressLine(STEPS)) as progress:
        model, result = hold_contest(trace, arguments.size, progress.begin)
    write_model(model, arguments.output)
    print(f"{result}\n\nWrote {arguments.output}. Give it to a cache as predictor= or --model.")
    return 0
