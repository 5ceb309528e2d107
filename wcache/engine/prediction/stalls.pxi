# What a hit has saved, for the stats. It is the entry's cost, unless that was probably a stall: a
# load that was slow by chance. The cache keeps such entries because they look dear, so crediting
# the stall again at every hit would flatter it.
#
# A stall shows when a key is loaded again at many times its earlier cost. First loads stall just
# as often, which tells how many of the loads in each band of costs are not really that dear.
# That takes a while to learn, so the hits are also summed by band, to be valued again later.

cdef enum:
    COST_BANDS = 24  # each a factor of four wide
    UNIT_BAND = 12  # of a cost of 1
    LOADS_PER_REVIEW = 128

cdef struct Evidence:  # of stalls in some range of costs
    float first_loads
    float stalls  # of reloads
    float usual  # the sum of those keys' earlier costs

cdef struct CostBand:
    float stalls
    float usual
    float excess  # the sum of what the stalls added
    float risk  # the same, for the stalls of keys whose earlier cost was in this band
    float belief  # a hit saves belief * cost + addition
    float addition

cdef struct BandHits:
    double count
    double costs

cdef struct Stalls:
    bint are_seen
    float loads
    float reloads
    float first_loads[COST_BANDS]
    float reloads_after[COST_BANDS]  # by the key's earlier cost
    BandHits hits[COST_BANDS]
    double applied  # what the hits were credited with beyond their entries' costs
    double settled  # what is due beyond those costs, for the hits that have faded
    CostBand* bands  # NULL until the first stall


cdef inline int band_of(float cost) noexcept:
    cdef int32_t bits = bits_of_float(cost)
    return clamp(((bits >> 23) + 1 >> 1) - 64 + UNIT_BAND, 0, COST_BANDS - 1)


cdef inline float stalls_saving(Stalls* stalls, float cost) noexcept:
    if not stalls.are_seen:
        return cost
    cdef CostBand* band = &stalls.bands[band_of(cost)]
    return band.belief * cost + band.addition


cdef inline float stalls_note_hit(Stalls* stalls, float cost) noexcept:
    cdef BandHits* hits = &stalls.hits[band_of(cost)]
    cdef float saving = stalls_saving(stalls, cost)
    hits.count += 1
    hits.costs += cost
    stalls.applied += <double>saving - cost
    return saving


cdef double stalls_due(Stalls* stalls) noexcept:
    """What all hits have saved beyond their entries' costs, by what is known now."""
    cdef double due = stalls.settled
    cdef int at
    for at in range(COST_BANDS if stalls.are_seen else 0):
        due += (stalls.bands[at].belief - 1) * stalls.hits[at].costs
        due += stalls.bands[at].addition * stalls.hits[at].count
    return due


cdef inline void stalls_note_load(Stalls* stalls, float cost, float earlier) noexcept:
    """`earlier` is zero for a key's first load."""
    stalls.loads += 1
    if earlier > 0:
        stalls.reloads += 1
        stalls.reloads_after[band_of(earlier)] += 1
    else:
        stalls.first_loads[band_of(cost)] += 1
    if (earlier > 0) & (cost > STALL_FACTOR * earlier):
        stalls_add(stalls, cost, earlier)
    elif stalls.bands != NULL and <int>stalls.loads % LOADS_PER_REVIEW == 0:
        stalls_review(stalls)
    if stalls.loads > STALL_WINDOW:
        stalls_fade(stalls)


cdef inline Evidence stalls_evidence(Stalls* stalls, int at) noexcept:
    return Evidence(stalls.first_loads[at], stalls.bands[at].stalls, stalls.bands[at].usual)


cdef inline bint shows_stalls(Evidence known) noexcept:
    """The history takes about one new key in 1,000 for another, which can look like a stall."""
    return known.stalls > 1 + known.first_loads / 64


cdef inline Evidence stalls_evidence_around(Stalls* stalls, int at) noexcept:
    """Stalls of one length may straddle two bands, so a thin band borrows from its neighbours."""
    cdef Evidence known = stalls_evidence(stalls, at)
    cdef float own = known.stalls + known.first_loads if shows_stalls(known) else 0
    cdef int other
    for other in range(max(at - 1, 0), min(at + 2, <int>COST_BANDS)):
        if other != at and stalls.bands[other].stalls > own:
            known.first_loads += stalls.first_loads[other]
            known.stalls += stalls.bands[other].stalls
            known.usual += stalls.bands[other].usual
    return known


cdef void stalls_add(Stalls* stalls, float cost, float earlier) noexcept:
    if stalls.bands == NULL:
        stalls.bands = <CostBand*>calloc(COST_BANDS, sizeof(CostBand))
        if stalls.bands == NULL:
            return
    cdef CostBand* band = &stalls.bands[band_of(cost)]
    band.stalls += 1
    band.usual += earlier
    band.excess += cost - earlier
    stalls.bands[band_of(earlier)].risk += cost - earlier
    stalls_review(stalls)


cdef inline float stalls_mean_excess(Stalls* stalls, int at) noexcept:
    """What stalls add to a reload of about this cost. Far quicker loads have their own risk."""
    cdef float risk = 0, reloads = 0
    cdef int other
    for other in range(max(at - 1, 0), min(at + 2, <int>COST_BANDS)):
        risk += stalls.bands[other].risk
        reloads += stalls.reloads_after[other]
    return risk / max(reloads, 1)


cdef void stalls_review(Stalls* stalls) noexcept:
    cdef float firsts_per_reload = (stalls.loads - stalls.reloads) / max(stalls.reloads, 1)
    cdef float stalled_firsts, could_have_stalled, really_dear, noise, usual, scale
    cdef float in_reloads = 0, in_all_loads = 0
    cdef CostBand* band
    cdef Evidence known
    cdef int at
    stalls.are_seen = False
    for at in range(COST_BANDS):
        band, known = &stalls.bands[at], stalls_evidence_around(stalls, at)
        band.belief = 1
        in_reloads += band.excess
        if shows_stalls(known):
            stalls.are_seen = True
            stalled_firsts = known.stalls * firsts_per_reload
            really_dear = known.first_loads - stalled_firsts
            could_have_stalled = min(known.first_loads, MOST_EXCESS_STALLS * stalled_firsts)
            noise = sqrt(could_have_stalled + stalled_firsts * firsts_per_reload)
            band.belief = max(really_dear - 2 * noise, 0) / (known.first_loads + known.stalls)
            in_all_loads += (band.stalls + stalls.first_loads[at]) * (1 - band.belief) * (
                band.excess / band.stalls if band.stalls else 0
            )
    if not stalls.are_seen:
        return
    # Any load that a hit avoids might have stalled. First loads help to tell how often.
    scale = (in_all_loads / stalls.loads) / (in_reloads / stalls.reloads)
    for at in range(COST_BANDS):
        band, known = &stalls.bands[at], stalls_evidence_around(stalls, at)
        band.addition = band.belief * scale * stalls_mean_excess(stalls, at)
        if band.belief < 1:
            usual = known.usual / known.stalls
            usual += scale * stalls_mean_excess(stalls, band_of(usual))
            band.addition += (1 - band.belief) * usual


cdef void stalls_fade(Stalls* stalls) noexcept:
    cdef int at
    if stalls.bands != NULL:
        stalls_review(stalls)
    stalls.settled = (stalls.settled + stalls_due(stalls)) / 2
    stalls.loads /= 2
    stalls.reloads /= 2
    for at in range(COST_BANDS):
        stalls.first_loads[at] /= 2
        stalls.reloads_after[at] /= 2
        stalls.hits[at].count /= 2
        stalls.hits[at].costs /= 2
        if stalls.bands != NULL:
            stalls.bands[at].stalls /= 2
            stalls.bands[at].usual /= 2
            stalls.bands[at].excess /= 2
            stalls.bands[at].risk /= 2


cdef int stalls_carry(Stalls* stalls, Image* image) except -1:
    cdef size_t bands = 0 if stalls.bands == NULL else COST_BANDS
    carry_bytes(image, stalls, <char*>&stalls.bands - <char*>stalls)
    carry(image, &bands)
    return carry_array(image, &stalls.bands, bands, bands, sizeof(CostBand))
