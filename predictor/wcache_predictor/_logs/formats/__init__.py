"""Every log format. To add one, write a row in `patterns.py`, or a file and a row here."""

from wcache_predictor._logs.formats import (
    combined,
    custom,
    delimited,
    json_lines,
    keys,
    logfmt,
    oracle_general,
    patterns,
    proxy,
    rails,
    recording,
    redis_monitor,
    w3c,
)
from wcache_predictor._logs.rows import Format

# When two formats read a file equally well, the earlier one wins.
FORMATS: dict[str, Format] = {
    "recording": recording.make_parser,
    "proxy": proxy.make_parser,
    "json": json_lines.make_parser,
    "w3c": w3c.make_parser,
    **patterns.FORMATS,
    "combined": combined.make_parser,
    "redis": redis_monitor.make_parser,
    "rails": rails.make_parser,
    "logfmt": logfmt.make_parser,
    "csv": delimited.make_parser,
    "custom": custom.make_parser,
    "keys": keys.make_parser,
}
NAMES = [*FORMATS, oracle_general.NAME]  # that one is binary, so it has no lines to parse

# Other names that --format takes.
ALIASES = {
    alias: name
    for name, aliases in {
        "combined": "common clf ncsa apache nginx varnish varnishncsa traefik",
        "json": "jsonl ndjson caddy cloudflare",
        "w3c": "iis cloudfront",
        "alb": "elb",
        "logfmt": "heroku lograge ltsv",
        "rails": "phoenix",
        "custom": "uvicorn morgan",
        "redis": "monitor redis-monitor",
        "csv": "tsv meta",
        "keys": "lines",
        oracle_general.NAME: "oraclegeneral",
    }.items()
    for alias in aliases.split()
}
