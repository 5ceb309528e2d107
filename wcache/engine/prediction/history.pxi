# What is remembered of keys that have no node any more: eight bytes each, in sets of eight.
# A full set forgets the key that has been away longest for its popularity.

cdef enum:
    WAYS = 8
    # The fields of a record, by their lowest bit.
    TAG_AT = 0  # 13 bits of the fingerprint, never all zero
    LAST_AT = 13  # 17 bits of the clock, in steps of about K / 32
    GAPS_AT = 30  # the two latest gaps, 5 bits each
    COUNTS_AT = 40  # the three slowest counts: 5, 5 and, for the fastest of them, 4 bits
    KEPT_AT = 54  # 4 bits: the logarithm of its age when evicted, or WAS_DELETED
    COST_AT = 58  # 6 bits: the logarithm of its cost
    TAG_MASK = (1 << LAST_AT) - 1
    LAST_MASK = (1 << (GAPS_AT - LAST_AT)) - 1
    WAS_DELETED = 15

cdef struct Recollection:
    Profile profile
    Cost cost
    uint32_t kept  # look-ups from its latest request to its eviction, at least; or 0
    bint evicted  # it was not deleted, so another cache might still hold it

cdef struct Records:
    uint64_t* words
    void* memory
    uint32_t sets
    int shift  # of the clock

cdef struct History:
    # Records cannot be rehashed, so an outgrown table is only read, until it is out of date.
    Records current
    Records outgrown
    int64_t outgrown_life
    size_t touched  # words of the current table whose pages exist
    bint frugal  # its memory counts against a budget
    bint is_saved  # in checkpoints, which take time and disk space


cdef inline uint64_t history_length(History* history, double entries) noexcept:
    """How many keys to remember."""
    cdef double if_small = min(SMALL_HISTORY_PER_ENTRY * entries, <double>SMALL_HISTORY)
    if history.frugal:
        return <uint64_t>(FRUGAL_HISTORY_PER_ENTRY * entries)
    if history.is_saved:
        return <uint64_t>max(FRUGAL_HISTORY_PER_ENTRY * entries, if_small)
    return <uint64_t>max(HISTORY_PER_ENTRY * entries, if_small)


cdef bint records_init(Records* records, uint32_t sets, int shift) noexcept:
    """Return whether there was memory for it."""
    cdef void* memory = calloc(<size_t>sets + 1, CACHE_LINE)
    if memory != NULL:
        prefer_huge_pages(memory, (<size_t>sets + 1) * CACHE_LINE)
        records[0] = Records(<uint64_t*>line_aligned(memory), memory, sets, shift)
    return memory != NULL


cdef inline uint64_t history_sets(History* history, double entries) noexcept:
    return min(history_length(history, entries) // WAYS + 1, <uint64_t>MOST_RECORDS)


cdef inline int clock_shift(float scale) noexcept:
    return clamp(<int>quick_log2(scale) - 5, 0, 15)


cdef void history_fit(History* history, double entries, float scale) noexcept:
    """Grow if the cache has. Without the memory for that, go on with the old table."""
    cdef uint64_t sets = history_sets(history, entries)
    cdef Records old = history.current
    if 2 * sets < 3 * <uint64_t>old.sets:
        return
    if not records_init(&history.current, sets, clock_shift(scale)):
        return
    free(history.outgrown.memory)
    history.outgrown = old
    history.outgrown_life = WAYS * <int64_t>sets
    history.touched = HUGE_PAGE // 8


cdef inline bint history_is_ready(History* history) noexcept:
    """Each call has the system provide one more huge page. Many at once would be a stall."""
    if history.touched >= WAYS * <size_t>history.current.sets:
        return True
    cdef volatile uint64_t* word = history.current.words + history.touched
    word[0] = word[0]
    history.touched += HUGE_PAGE // 8
    return False


cdef void history_free(History* history) noexcept:
    free(history.current.memory)
    free(history.outgrown.memory)


cdef inline uint64_t* records_set(Records* records, uint64_t fingerprint) noexcept:
    return records.words + WAYS * (((fingerprint >> 32) * records.sets) >> 32)


cdef inline uint64_t record_tag(uint64_t fingerprint) noexcept:
    return max(fingerprint & TAG_MASK, <uint64_t>1)


cdef inline bint records_take(
    Records* records, uint64_t fingerprint, uint32_t now, Recollection* found
) noexcept:
    if records.sets == 0:
        return False
    cdef uint64_t* words = records_set(records, fingerprint)
    cdef uint64_t tag = record_tag(fingerprint)
    cdef unsigned matches = 0
    cdef int way
    for way in range(WAYS):
        matches |= (words[way] & TAG_MASK == tag) << way
    if not matches:
        return False
    way = lowest_bit(matches)
    cdef uint64_t word = words[way]
    words[way] = 0
    cdef uint32_t step = now >> records.shift
    found.profile.last = (step - ((step - (word >> LAST_AT)) & LAST_MASK)) << records.shift
    found.profile.bins[GAP] = (word >> GAPS_AT) & 31
    found.profile.bins[GAP + 1] = (word >> (GAPS_AT + 5)) & 31
    found.profile.counts[3] = count_of_bin((word >> COUNTS_AT) & 31)
    found.profile.counts[2] = count_of_bin((word >> (COUNTS_AT + 5)) & 31)
    found.profile.counts[1] = count_of_bin((word >> (COUNTS_AT + 10)) & 15)
    found.profile.counts[0] = ONE_COUNT
    found.evicted = (word >> KEPT_AT) & 15 != WAS_DELETED
    found.kept = ((found.evicted << ((word >> KEPT_AT) & 15)) >> 1) << records.shift
    found.cost = cost_of_halves(<int>(word >> COST_AT) - 40)
    return True


cdef inline bint history_take(
    History* history, uint64_t fingerprint, uint32_t now, Recollection* found
) noexcept:
    """Move the key's record into `found`, which is all zero if there is none."""
    memset(found, 0, sizeof(Recollection))
    return (
        records_take(&history.current, fingerprint, now, found)
        or records_take(&history.outgrown, fingerprint, now, found)
    )


cdef void history_put(
    History* history, uint64_t fingerprint, uint32_t now, Recollection* past
) noexcept:
    cdef Profile* key = &past.profile
    cdef Records* records = &history.current
    if records.sets == 0:
        return
    cdef uint64_t* words = records_set(records, fingerprint)
    cdef uint64_t staleness, stalest = 0, step = now >> records.shift
    cdef int way, kept = min(bit_length(past.kept >> records.shift), 14)
    cdef uint8_t[COUNTS] bins
    count_bins(key.counts, bins)
    for way in range(WAYS):
        if words[way] == 0:
            stalest = way
            break
        staleness = ((step - (words[way] >> LAST_AT)) & LAST_MASK) << 8
        staleness >>= ((words[way] >> COUNTS_AT) & 31) >> 2
        stalest = max(stalest, staleness * WAYS + way)
    words[stalest % WAYS] = (
        record_tag(fingerprint)
        | <uint64_t>((key.last >> records.shift) & LAST_MASK) << LAST_AT
        | <uint64_t>(key.bins[GAP] | key.bins[GAP + 1] << 5) << GAPS_AT
        | <uint64_t>(bins[3] | bins[2] << 5 | min(bins[1], 15) << 10) << COUNTS_AT
        | <uint64_t>(kept if past.evicted else WAS_DELETED) << KEPT_AT
        | <uint64_t>clamp(<int>(2 * past.cost.log2 + <float>40.5), 0, 63) << COST_AT
    )
    if history.outgrown.sets:
        history.outgrown_life -= 1
        if history.outgrown_life <= 0:
            free(history.outgrown.memory)
            memset(&history.outgrown, 0, sizeof(Records))


cdef void history_shrink(History* history, double entries, float scale, uint32_t now) noexcept:
    """Fold the table if the cache now needs half of it or less."""
    cdef Records old = history.current
    cdef uint64_t fingerprint, word, at, sets = history_sets(history, entries)
    cdef Recollection past
    if 2 * sets > old.sets:
        return
    if not records_init(&history.current, old.sets // (old.sets // sets), clock_shift(scale)):
        return
    free(history.outgrown.memory)
    memset(&history.outgrown, 0, sizeof(Records))
    for at in range(WAYS * <uint64_t>old.sets):
        word = old.words[at]
        # The middle of the old set stands for the part of the fingerprint that was not kept.
        fingerprint = ((2 * (at // WAYS) + 1 << 31) // old.sets) << 32 | word & TAG_MASK
        memset(&past, 0, sizeof(Recollection))
        if word and records_take(&old, fingerprint, now, &past):
            if (now - past.profile.last) >> history.current.shift < LAST_MASK // 2:
                history_put(history, fingerprint, now, &past)
    free(old.memory)


cdef int records_carry(Records* records, Image* image) except -1:
    cdef uint32_t sets = records.sets
    carry(image, &sets)
    carry(image, &records.shift)
    if image.direction == LOADING and sets and not records_init(records, sets, records.shift):
        raise MemoryError
    return carry_bytes(image, records.words, <size_t>sets * CACHE_LINE)


cdef int history_carry(History* history, Image* image) except -1:
    carry(image, &history.outgrown_life)
    carry(image, &history.touched)
    records_carry(&history.current, image)
    return records_carry(&history.outgrown, image)
