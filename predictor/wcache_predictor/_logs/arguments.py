"""The command-line options of every subcommand that reads logs."""

import argparse
import sys

from wcache_predictor._logs.reader import read_logs
from wcache_predictor._trace import Trace


def add_log_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", metavar="LOG")


def read_from_arguments(arguments: argparse.Namespace) -> Trace:
    trace = read_logs(arguments.logs)
    for note in trace.notes:
        print(note, file=sys.stderr)
    return trace
