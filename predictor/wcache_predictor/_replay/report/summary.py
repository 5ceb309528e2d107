"""The verdict in plain words, with which the text and HTML reports open."""

from collections.abc import Iterator

from wcache_predictor._replay.comparison import OURS, Replay
from wcache_predictor._replay.report.wording import cost_unit, number
from wcache_predictor._replay.simulation.simulator import Outcome
from wcache_predictor._trace import Trace

_NOTICEABLE = 0.02  # a smaller share of the cost is no reason to change anything
_FEW = 0.01  # of the requests
_CAUSES = {
    "first_request": "first request",
    "deleted": "deleted",
    "expired": "expired",
    "not_storable": "not storable",
    "evicted": "evicted",
}
_SPANS = (("days", 86400), ("hours", 3600), ("minutes", 60))


def findings(replay: Replay) -> list[str]:
    """What would have been paid, and what more memory would buy."""
    trace, comparison, verdict = replay.trace, replay.comparison, replay.verdict
    ours, lru = comparison.outcomes[OURS], comparison.outcomes["LRU"]
    return [
        f"With no cache, these {trace.requests:,} requests would have cost "
        f"{_cost(verdict.no_cache_cost, trace)}.",
        f"With {comparison.size}, LRU would have paid {_cost(lru.miss_cost, trace)} "
        f"({lru.hit_ratio:.1%} hits), and {OURS} {_cost(ours.miss_cost, trace)} "
        f"({ours.hit_ratio:.1%} hits).",
        _advice(ours.miss_cost, lru.miss_cost, verdict.no_cache_cost, verdict.fits[1].miss_cost),
        *_more_memory(replay),
    ]


def cautions(replay: Replay) -> list[str]:
    """How far to trust the findings."""
    trace, verdict = replay.trace, replay.verdict
    lines = []
    if verdict.unknowns:
        lines.append("These hits and savings are an upper limit:")
    if "storable" in verdict.unknowns:
        lines.append(
            "- The log does not say which responses may be stored, so private pages count as hits."
        )
    if "lifetimes" in verdict.unknowns:
        lines.append(f"- The log does not say how long values last, so {_without_expiry(trace)}.")
    if trace.costs is not None and verdict.costliest <= _FEW * trace.requests:
        lines.append(
            f"A few requests make most of the cost: the slowest {verdict.costliest:,} of "
            f"{trace.requests:,} make over half. If they were accidents, the costs mislead."
        )
    if (logged := trace.evidence.hit_ratio) is not None:
        lines.append(f"The cache that wrote this log had {logged:.1%} hits.")
    return lines


def causes(replay: Replay) -> list[list[str]]:
    """A heading row, then a row for each cause of our misses."""
    trace = replay.trace
    rows = [[f"why {OURS} missed", "misses", "of requests", "cost", "of cost"]]
    total = replay.comparison.outcomes[OURS].miss_cost or 1
    for cause, (count, cost) in replay.comparison.causes.items():
        if count or cause != "deleted":
            shares = f"{count / trace.requests:.1%}", f"{cost / total:.1%}"
            rows.append([_CAUSES[cause], f"{count:,}", shares[0], number(cost), shares[1]])
    return [row[:3] for row in rows] if trace.costs is None else rows


def _cost(amount: float, trace: Trace) -> str:
    return f"{number(amount)} {cost_unit(trace)}"


def _advice(ours: float, lru: float, no_cache: float, unbounded: float) -> str:
    if min(ours, unbounded) >= (1 - _NOTICEABLE) * no_cache:
        return "No cache of any size would help much here, so LRU would do as well."
    if ours < (1 - _NOTICEABLE) * lru:
        return (
            f"So {OURS} pays {1 - ours / lru:.0%} less than LRU, "
            f"and {_less(ours, no_cache)} less than no cache."
        )
    if ours > (1 + _NOTICEABLE) * lru:
        return f"LRU would do better here: it pays {1 - lru / ours:.0%} less."
    return f"LRU would do as well here: the two are within {_NOTICEABLE:.0%}."


def _less(cost: float, than: float) -> str:
    saving = 1 - cost / than
    return f"{saving:.1%}" if saving < 0.1 or saving > 0.99 else f"{saving:.0%}"


def _more_memory(replay: Replay) -> Iterator[str]:
    paid = replay.comparison.outcomes[OURS].miss_cost

    def then(outcome: Outcome) -> str:
        cost = outcome.miss_cost
        change = f"{_less(cost, paid)} less" if cost < paid else "no less"
        return f"{_cost(cost, replay.trace)} ({outcome.hit_ratio:.1%} hits), which is {change}"

    if replay.verdict.doubled:
        size, outcome = replay.verdict.doubled
        yield f"With twice the memory, {size}, {OURS} would pay {then(outcome)}."
    size, outcome = replay.verdict.fits
    if size.amount <= replay.comparison.size.amount:
        yield f"Everything fits in {size}, so more memory would buy nothing."
    else:
        yield f"Everything fits in {size}. There any cache would pay {then(outcome)}."


def _without_expiry(trace: Trace) -> str:
    if trace.times is None:
        return "nothing expires"
    seconds = trace.times[-1] - trace.times[0]
    unit, length = next((span for span in _SPANS if seconds >= 2 * span[1]), ("seconds", 1))
    return f"they may last all its {seconds / length:,.0f} {unit}. Try --ttl 5m"
