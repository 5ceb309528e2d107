# Notices a scan: a long run of keys never seen before. No key's own past can show one, and
# meanwhile the keys worth keeping look ever more forgotten, because nothing asks for them.

cdef enum:
    SHORTEST_SCAN = 32  # requests; in a larger cache, half of K
    DEEPEST_DOUBT = 12  # halvings


cdef inline uint8_t scan_doubt(uint32_t* run, bint novel, float entries) noexcept:
    """Count a request into the `run`, and return how often to halve its key's predicted rate."""
    if not novel:  # a stray repeat, or a false match in the history, does not end a scan
        run[0] -= min(max(<uint32_t>SHORTEST_SCAN, run[0] >> 8), run[0])
        return 0
    run[0] += run[0] < MOST_RECORDS
    cdef float length = run[0] / max(entries / 2, <float>SHORTEST_SCAN)
    return min(<int>(3 * quick_log2(length)), <int>DEEPEST_DOUBT) if length > 1 else 0
