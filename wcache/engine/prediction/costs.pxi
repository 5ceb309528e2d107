# Estimates what a key's next miss will cost, from noisy observations. It averages logarithms,
# so that one stall does not make a key dear for good.

cdef struct Cost:
    float seconds  # zero if there is no estimate
    float log2

cdef struct Costs:
    uint32_t seen
    float mean  # of the logarithms of recent costs
    float spread  # their variance
    float noise  # the part of it that a key's own earlier cost does not explain


cdef inline Cost cost_of_seconds(float seconds) noexcept:
    return Cost(seconds, quick_log2(seconds))


cdef inline Cost cost_of_log2(float log2) noexcept:
    return Cost(quick_exp2(log2), log2)


cdef inline Cost cost_of_halves(int halves) noexcept:
    """The logarithm is so many halves."""
    cdef int32_t bits = (halves + 2 * 127) >> 1 << 23 | ROOT_OF_TWO * (halves & 1)
    return Cost(float_of_bits(bits), halves * <float>0.5)


cdef inline Cost costs_typical(Costs* costs) noexcept:
    return cost_of_log2(costs.mean) if costs.seen else cost_of_seconds(0)


cdef inline Cost costs_smooth(Costs* costs, Cost cost, Cost earlier) noexcept:
    """While keys keep their costs, a new cost is believed outright.

    The less they do, the more it is drawn to the key's `earlier` estimate and the typical cost.
    """
    if cost.seconds <= 0:
        return cost
    costs.seen += costs.seen < COSTS_AVERAGED
    cdef float step = <float>1 / costs.seen, change = 0
    costs.mean += (cost.log2 - costs.mean) * step
    cdef float excess = cost.log2 - costs.mean
    costs.spread = max(costs.spread + (excess * excess - costs.spread) * step, <float>1e-6)
    if earlier.seconds > 0:
        change = cost.log2 - earlier.log2
        change = change if abs(change) > COST_ROUNDING else 0
        costs.noise += (
            min(change * change, MOST_NOISE) + <float>1e-12 - costs.noise
        ) * (<float>1 / COSTS_AVERAGED)
    if costs.noise < LEAST_NOISE:
        return cost
    cdef float noisiness = min(NOISE_SATURATION * costs.noise / costs.spread, 1)
    if earlier.seconds > 0:
        change = EARLIER_PULL * change + LATER_MEAN_PULL * excess
        return cost_of_log2(cost.log2 - noisiness * change)
    return cost_of_log2(cost.log2 - noisiness * FIRST_MEAN_PULL * excess)
