# Decides when the real cache must evict as LRU does. The other strategies all believe the costs
# that they were told, and those go out of date; LRU believes nothing. It leads while
#
# 1. the cache has lately paid more than LRU, by more than luck explains and enough to matter;
# 2. over its whole life the cache has paid more than PROMISED_RATIO times LRU's cost; or
# 3. loads recurse. There a wrong eviction makes new requests, so no simulation can judge it.
#    A table that is filled from the bottom counts too, though its look-ups hit: one wrong eviction
#    can leave it in a state from which even LRU computes everything again at each step.

cdef enum Nesting:  # of a load that has ended
    SHALLOW
    DEEP  # within many misses that are still open, but perhaps only abandoned
    RECURSIVE  # the same, or atop a long chain; and it rests on other loads

cdef struct LruGuard:
    Lag lag  # in units of a victim's cost
    float log2_unit
    bint has_unit
    float log2_recent  # the cost of the last few loads
    bint has_recent
    double lru_paid  # lately, in the same units
    double debt  # in seconds: the real cost, less the promised multiple of LRU's
    double allowance
    uint32_t recursion_stores  # for which LRU still leads
    uint32_t recursion_loads  # since the last one that LRU would have saved


cdef inline bint guard_leads(LruGuard* guard) noexcept:
    return guard.lag.proven or guard.recursion_stores or guard.debt > guard.allowance


cdef inline void guard_note_victim(LruGuard* guard, float cost) noexcept:
    """Leads and lags are counted in units of what a recent victim costs.

    If they were in seconds, a lead from a slow spell would excuse any lag for long after it.
    """
    cdef float step = VICTIM_STEP if guard.has_unit else 1
    guard.log2_unit += step * (rough_log2(cost + LEAST_COST) - guard.log2_unit)
    guard.has_unit = True


cdef inline double guard_units(LruGuard* guard, double cost) noexcept:
    return (cost + LEAST_COST) * rough_exp2(-guard.log2_unit)


cdef inline void guard_note_cost(
    LruGuard* guard, WeightClass* group, float log2_cost, bint as_before
) noexcept:
    """Note what the loads just before this one cost, to tell a slow key from a slow spell."""
    cdef float recent = guard.log2_recent if guard.has_recent else log2_cost
    if isnan(group.log2_company):
        group.log2_company = recent
    elif as_before:
        group.log2_company = min(group.log2_company, recent)
    else:
        group.log2_company += (recent - group.log2_company) * SPELL_STEP
    guard.log2_recent, guard.has_recent = recent + (log2_cost - recent) * SPELL_STEP, True


cdef inline double guard_value_of_hit(LruGuard* guard, WeightClass* group, double cost) noexcept:
    """Less if its class has proved cheaper, or was loaded when all loads were slow."""
    cdef float discount = group.log2_worth - group.log2_weight
    cdef float since = guard.log2_recent + SPELL_GRACE - group.log2_company
    discount = since if since < discount else discount  # never NAN, which min might give
    return cost * quick_exp2(discount) if discount else cost


cdef inline void guard_count_debt(
    LruGuard* guard, double cost, bint missed, bint lru_missed
) noexcept:
    guard.debt += (cost + LEAST_COST) * (missed - PROMISED_RATIO * lru_missed)


cdef inline void guard_count_lag(
    LruGuard* guard, double cost, bint missed, bint lru_missed, uint64_t clock, float entries
) noexcept:
    if not (missed or lru_missed):
        return
    cdef double units = guard_units(guard, cost)
    if lru_missed and guard.has_unit:
        guard.lru_paid += min(units, MOST_MATERIAL)
    if missed != lru_missed:
        lag_add(
            &guard.lag, units if missed else -units, clock, LAG_HALF_LIFE * entries,
            LAG_DEVIATIONS, LEAST_LAG * entries, MATERIAL_LAG * guard.lru_paid,
        )


cdef inline void guard_upkeep(LruGuard* guard, int requests, float entries, Cost typical) noexcept:
    guard.allowance = ALLOWED_MISSES * sqrt(entries) * (typical.seconds + LEAST_COST)
    guard.lru_paid *= quick_exp2(requests / (-LAG_HALF_LIFE * entries))


cdef inline void guard_note_load(LruGuard* guard, Nesting nesting, bint lru_had_it) noexcept:
    if nesting == RECURSIVE or nesting == DEEP and guard.recursion_stores:
        guard.recursion_loads = min(guard.recursion_loads + 1, <uint32_t>LONGEST_REGRET)
        guard.recursion_stores = max(guard.recursion_stores, <uint32_t>RECURSION_GRACE)
    elif guard.recursion_stores:
        guard.recursion_stores -= 1
    else:
        guard.recursion_loads = 0
    if lru_had_it and guard.recursion_loads:  # so the next such accident is a small part of all
        guard.recursion_stores = min(
            guard.recursion_stores + STORES_PER_REGRET * guard.recursion_loads,
            <uint32_t>LONGEST_REGRET,
        )
        guard.recursion_loads = 0
