# What the model knows of a key at a request. Training and serving both use this code, and a
# model file's version stands for these definitions.
#
# Times are divided by K, the number of entries that the cache holds when full, so that one model
# serves every size. Each feature is a bin number below BINS.

cdef enum:
    BINS = 32
    NEVER = BINS - 1  # the gap bin of a request that has no predecessor
    GAPS = 3
    COUNTS = 4
    ONE_COUNT = 256  # counts are fixed-point numbers
    BUCKETS = 8  # of age

cdef enum:  # positions in a row of bins
    GAP = 0
    SIZE = GAPS
    SHAPE
    COUNT
    AGE = COUNT + COUNTS
    FEATURES

FEATURE_NAMES = (
    "gap1", "gap2", "gap3", "size", "shape", "count1", "count2", "count3", "count4", "age",
)

cdef double LEAST_EXPOSURE = 1.0 / 256  # the model need not tell the very hottest keys apart
cdef float[COUNTS] HALF_LIVES = [0.25, 2, 16, 256]
cdef double[BUCKETS + 1] AGE_EDGES = [0, 0.0625, 0.25, 1, 4, 16, 64, 256, 1024]

cdef struct Profile:  # one key
    uint32_t last  # the clock at its latest request
    uint16_t counts[COUNTS]  # decayed; all zero for a key never seen
    uint8_t bins[COUNT]
    # No features, but there is room for them here:
    uint8_t scan_halvings  # of its predicted rate; above zero if it came in a scan
    int8_t extra_weight  # above its class's, in 32nds of a doubling
    uint8_t bucket  # of age, as last noticed

assert_size(sizeof(Profile), 20)

cdef struct Timescale:
    float entries  # K
    float decays[COUNTS]  # halvings per look-up
    uint32_t edges[BUCKETS]  # the age, in look-ups, at which each bucket ends


cdef void timescale_set(Timescale* timescale, float scale) noexcept:
    cdef int at
    timescale.entries = scale
    for at in range(COUNTS):
        timescale.decays[at] = 1 / (HALF_LIVES[at] * scale)
    for at in range(BUCKETS):
        timescale.edges[at] = <uint32_t>min(AGE_EDGES[at + 1] * scale, 2e9)


cdef inline uint16_t count_of_bin(uint8_t number) noexcept:
    """There are four bins to a doubling. The middle, but exactly one request for the first."""
    return (8 + (number != 0) + 2 * (number & 3)) * (ONE_COUNT // 8) << (number >> 2)


cdef inline uint8_t size_bin(float log2_size) noexcept:
    return clamp(<int>log2_size, 0, BINS - 1)


cdef inline uint8_t gap_bin(float gap) noexcept:
    """Two bins to a doubling, read from the number's bits. A gap of K starts bin 16."""
    cdef int32_t bits = bits_of_float(gap)
    return clamp(2 * (bits >> 23) + (bits & 0x7FFFFF >= ROOT_OF_TWO) - 2 * 127 + 16, 0, NEVER - 1)


cdef inline void observe(Profile* key, Timescale* timescale, uint32_t now) noexcept:
    """Add a request at `now` to what is known of the key."""
    cdef float gap = <uint32_t>(now - key.last)
    cdef int at
    if key.counts[COUNTS - 1] == 0:
        memset(key.bins, NEVER, GAPS)
    else:
        for at in range(GAPS - 1, 0, -1):
            key.bins[GAP + at] = key.bins[GAP + at - 1]
        key.bins[GAP] = gap_bin(gap / timescale.entries)
    decay_counts(key.counts, timescale.decays, gap, ONE_COUNT)
    key.last = now


cdef inline void refresh(Profile* key, Timescale* timescale, uint32_t now) noexcept:
    """Count the key's age from `now`, without a request."""
    decay_counts(key.counts, timescale.decays, <uint32_t>(now - key.last), 0)
    key.counts[COUNTS - 1] = max(key.counts[COUNTS - 1], 1)
    key.last = now


cdef inline int age_bucket(Timescale* timescale, uint32_t age, int bucket) noexcept:
    """Known to be at least `bucket`."""
    cdef int at, passed = 0
    for at in range(BUCKETS):  # all of them, which takes no branch
        passed += age >= timescale.edges[at]
    return clamp(passed, bucket, BUCKETS - 1)


cdef inline void fill_row(uint8_t* row, Profile* key, int bucket) noexcept:
    cdef int at
    for at in range(COUNT):  # one wide read would have to wait for the bytes just written
        row[at] = (<volatile uint8_t*>key.bins)[at]
    count_bins(key.counts, row + COUNT)
    row[AGE] = bucket
