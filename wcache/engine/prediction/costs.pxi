# Estimates what a key's next miss will cost, from noisy observations.

cdef struct Costs:
    uint32_t seen
    float mean  # of the logarithms of recent costs
    float spread  # their variance
    float noise  # the part of it that a key's own earlier cost does not explain


cdef inline float costs_typical(Costs* costs) noexcept:
    return quick_exp2(costs.mean) if costs.seen else 0


cdef inline float costs_smooth(Costs* costs, float cost, float earlier) noexcept:
    """`earlier` is the key's last estimate, or zero.

    While keys keep their costs, a new cost is believed outright. The less they do, the more
    it is drawn towards the earlier one, or else towards the typical cost.
    """
    if cost <= 0:
        return 0
    cdef float seen = quick_log2(cost)
    costs.seen += costs.seen < COSTS_AVERAGED
    costs.mean += (seen - costs.mean) / costs.seen
    costs.spread += ((seen - costs.mean) * (seen - costs.mean) - costs.spread) / costs.seen
    costs.spread = max(costs.spread, <float>1e-6)
    cdef float change = 0
    if earlier > 0:
        change = seen - quick_log2(earlier)
        change = change if abs(change) > COST_ROUNDING else 0
        costs.noise += (
            min(change * change, MOST_NOISE) + <float>1e-12 - costs.noise
        ) / <float>COSTS_AVERAGED
    if costs.noise < LEAST_NOISE:
        return cost
    cdef float shrinkage = MOST_SHRINKAGE * min(costs.noise / costs.spread, 1)
    if earlier > 0:
        return cost + shrinkage * (earlier - cost) if change else cost
    return cost * quick_exp2(shrinkage * (costs.mean - seen))
