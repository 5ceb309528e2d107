"""What a newcomer wants to know of a replay: whether a cache helps, and how large a one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wcache_predictor._replay.simulation.real_cache import CacheOptions, RealCache
from wcache_predictor._replay.simulation.simulator import Outcome, find_hits, tally
from wcache_predictor._replay.simulation.size import Size, size_that_fits
from wcache_predictor._replay.simulation.workload import Progress, Workload
from wcache_predictor._trace import Trace

STEPS = 1


@dataclass(frozen=True, slots=True, kw_only=True)
class Verdict:
    no_cache_cost: float
    doubled: tuple[Size, Outcome] | None  # wcache with twice the size, unless that holds all
    fits: tuple[Size, Outcome]  # any policy, at the size where none evicts
    costliest: int  # the fewest requests that make half of `no_cache_cost`
    unknowns: tuple[str, ...]  # of "storable" and "lifetimes": what makes hits an upper limit


def judge(
    trace: Trace, size: Size, options: CacheOptions, begin: Callable[[str], Progress]
) -> Verdict:
    larger, fits = Size(2 * size.amount, size.in_bytes), size_that_fits(trace, size.in_bytes)
    workload = Workload(trace, larger, may_decline=trace.evidence.is_proxys)
    doubled = None
    if larger.amount < fits.amount:
        hits = find_hits(RealCache(workload, options), workload, begin(f"wcache, {larger}"))
        doubled = larger, tally(hits, workload)
    hits = np.zeros(len(workload.trace), np.bool_)
    hits[workload.reuses[1]] = True
    totals = np.sort(trace.miss_costs()[~trace.deletes])[::-1].cumsum()
    return Verdict(
        no_cache_cost=float(totals[-1]),
        doubled=doubled,
        fits=(fits, tally(hits, workload)),
        costliest=int(np.searchsorted(totals, totals[-1] / 2, side="right")) + 1,
        unknowns=_unknowns(trace),
    )


def _unknowns(trace: Trace) -> tuple[str, ...]:
    # Keys that are no URLs were asked of a cache already, so their values could be stored.
    has_urls = any("/" in name for name in trace.names[:100])
    unknown = {
        "storable": has_urls and not trace.evidence.marks_storable,
        "lifetimes": not trace.evidence.gives_lifetimes,
    }
    return tuple(name for name, is_unknown in unknown.items() if is_unknown)
