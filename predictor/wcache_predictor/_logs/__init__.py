"""Access logs in, a `Trace` out."""

from wcache_predictor._logs.arguments import add_log_arguments, read_from_arguments
from wcache_predictor._logs.options import LogOptions
from wcache_predictor._logs.reader import read_logs

__all__ = ["LogOptions", "add_log_arguments", "read_from_arguments", "read_logs"]
