"""A replay's results for a terminal, a program or a browser."""

from wcache_predictor._replay.report.as_html import as_html
from wcache_predictor._replay.report.as_json import as_json
from wcache_predictor._replay.report.as_text import as_text

__all__ = ["as_html", "as_json", "as_text"]
