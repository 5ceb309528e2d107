"""Each policy's miss cost over the default's, and the rules that chose the default's victims.

    python -m bench.policies TRACES_FOLDER [--models DIR]

Over all traces, at caches of 1%, 5% and 20% of their keys.
"""

import statistics
from collections import Counter

from bench.traces import SHARES, Case, cases, print_header, print_row, trace_parser
from wcache import WeightedPredictiveCache
from wcache._core import POLICIES

DEFAULT = POLICIES[0]
RULE_READ_EVERY = 100  # requests


def run(case: Case, share: float, policy: str, rules: Counter[str]) -> float:
    entries = case.size(share).amount
    cache = WeightedPredictiveCache(entries, predictor=case.model, policy=policy, seed=1)
    paid = 0.0
    for at, cost in enumerate(case.payments(cache)):
        paid += cost
        if policy == DEFAULT and at % RULE_READ_EVERY == 0:
            rules[cache.stats().rule] += 1
    return paid


def main() -> None:
    rules: Counter[str] = Counter()
    runs = [
        {policy: run(case, share, policy, rules) for policy in POLICIES}
        for case in cases(trace_parser(__doc__).parse_args())
        for share in SHARES
    ]
    print_header("Policy", ["x the default", "Best", "Worst"])
    for policy in POLICIES[1:]:
        ratios = [paid[policy] / paid[DEFAULT] for paid in runs]
        figures = statistics.geometric_mean(ratios), min(ratios), max(ratios)
        print_row(policy, [f"{figure:.3f}" for figure in figures])
    print()
    print_header("Rule", [f"Share of {rules.total() * RULE_READ_EVERY:,} requests"])
    for rule, count in rules.most_common():
        print_row(rule, [f"{count / rules.total():.2%}"])


if __name__ == "__main__":
    main()
