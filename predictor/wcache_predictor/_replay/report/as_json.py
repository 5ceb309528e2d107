"""The report for programs. Fields may be added; any other change needs a new version."""

import dataclasses
import json
import os

from wcache_predictor._replay.comparison import Replay

_VERSION = 1


def as_json(replay: Replay) -> str:
    trace, options, comparison = replay.trace, replay.options, replay.comparison
    optimum, stats = comparison.optimum, comparison.stats
    deletes = int(trace.deletes.sum())
    report = {
        "format": "wcache-replay",
        "version": _VERSION,
        "requests": len(trace) - deletes,
        "deletes": deletes,
        "keys": len(trace.names),
        "costs": "equal" if trace.costs is None else "logged",
        "notes": trace.notes,
        "size": comparison.size.amount,
        "size_unit": "bytes" if comparison.size.in_bytes else "entries",
        "policy": options.policy,
        "model": None if options.model is None else os.fspath(options.model),
        "seed": options.seed,
        "policies": {
            name: dataclasses.asdict(outcome) for name, outcome in comparison.outcomes.items()
        },
        "optimum": {
            "exact": optimum.exact,
            "lower_bound": optimum.lower_bound,
            "avoidable_lower_bound": optimum.avoidable_lower_bound,
            "schedule": dataclasses.asdict(optimum.schedule),
        },
        "predictions": {
            "eta": comparison.eta,
            "epsilon": stats.weighted_surprises,
            "surprises": stats.surprises,
            "surprise_misses": stats.surprise_misses,
            "leader": stats.leader,
            "leader_changes": stats.leader_changes,
        },
    }
    return json.dumps(report, indent=2)
