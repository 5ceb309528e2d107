# Notices a scan: a long run of keys never seen before. No key's own past can show one, and
# meanwhile the keys worth keeping look ever more forgotten, because nothing asks for them.


cdef inline uint8_t scan_count(uint32_t* run, bint novel, float entries) noexcept:
    """Count a request into the `run`, and return how often to halve its key's predicted rate."""
    if not novel:  # a stray repeat, or a false match in the history, does not end a scan
        run[0] -= min(max(<uint32_t>SHORTEST_SCAN, run[0] >> 8), run[0])
        return 0
    run[0] += run[0] < MOST_RECORDS
    cdef float length = run[0] / max(entries / 2, <float>SHORTEST_SCAN)
    if length <= 1:
        return 0
    return min(<int>(SCAN_HALVINGS_PER_DOUBLING * quick_log2(length)), <int>MOST_SCAN_HALVINGS)
