# Turns a trace into the rows that the model is fitted on, with the feature code that serves.

AGE_BUCKET_EDGES = tuple(AGE_EDGES)
SHORTEST_WAIT = LEAST_EXPOSURE


def profile_requests(
    const int32_t[::1] keys, double scale, const uint8_t[::1] chosen, uint8_t[:, ::1] rows
):
    """Fill `rows` with the bins of the chosen requests, in a cache of `scale` entries.

    The size, shape and age columns are left zero. As in a running cache, only the history knows a
    key that has been away for long.
    """
    cdef Py_ssize_t at, filled = 0, key_count = 0
    cdef Timescale timescale
    cdef History history
    cdef Recollection past
    cdef Profile* profile
    cdef uint64_t fingerprint
    for at in range(keys.shape[0]):
        if keys[at] < 0:
            raise ValueError("key numbers start at 0")
        key_count = max(key_count, keys[at] + 1)
    if chosen.shape[0] != keys.shape[0] or rows.shape[1] != FEATURES or not 8 <= scale < 1e9:
        raise ValueError("the arguments do not fit together")
    cdef Profile* profiles = <Profile*>calloc(key_count + 1, sizeof(Profile))
    if profiles == NULL:
        raise MemoryError
    memset(&timescale, 0, sizeof(Timescale))
    memset(&history, 0, sizeof(History))
    timescale_set(&timescale, scale)
    history_fit(&history, min(scale, key_count), scale)
    for at in range(keys.shape[0]):
        profile = &profiles[keys[at]]
        fingerprint = scramble(keys[at] + 1)
        history_take(&history, fingerprint, at, &past)
        if at - profile.last > 4 * scale:
            profile[0] = past.profile
        observe(profile, &timescale, at)
        past.profile = profile[0]
        history_put(&history, fingerprint, at, &past)
        if chosen[at] and filled < rows.shape[0]:
            fill_row(&rows[filled, 0], profile, 0)
            filled += 1
    history_free(&history)
    free(profiles)


def size_bins(const int64_t[::1] sizes):
    """The size column for values of these sizes, as bytes."""
    cdef Py_ssize_t at
    return bytes([size_bin(quick_log2(sizes[at])) for at in range(sizes.shape[0])])
