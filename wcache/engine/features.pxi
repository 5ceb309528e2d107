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
    BUCKETS = 12  # of age

cdef enum:  # positions in a row of bins
    GAP = 0
    NEIGHBOUR_GAP = GAPS
    RECENT_NOVELTY
    LASTING_NOVELTY
    SIZE
    SHAPE
    COUNT
    AGE = COUNT + COUNTS
    FEATURES

FEATURE_NAMES = (
    "gap1", "gap2", "gap3", "neighbour_gap", "recent_novelty", "lasting_novelty", "size", "shape",
    "count1", "count2", "count3", "count4", "age",
)

cdef double LEAST_EXPOSURE = 1.0 / 256  # the model need not tell the very hottest keys apart
cdef float[COUNTS] HALF_LIVES = [0.25, 2, 16, 256]
cdef double[BUCKETS + 1] AGE_EDGES = [0, 0.0625, 0.25, 1, 4, 16, 64, 256, 1024, 2e3, 3e3, 4e3, 5e3]


def tune_time(lives, edges):
    for i in range(COUNTS):
        HALF_LIVES[i] = lives[i]
    for i in range(BUCKETS + 1):
        AGE_EDGES[i] = edges[i] if i < len(edges) else edges[len(edges) - 1] * 1000 * i


cdef struct Profile:  # one key
    uint32_t last  # the clock at its latest request
    uint16_t counts[COUNTS]  # decayed; all zero for a key never seen
    uint8_t bins[COUNT]

cdef struct Traffic:  # all keys
    float scale  # K
    float decays[COUNTS]  # halvings per look-up
    uint32_t edges[BUCKETS]  # the age, in look-ups, at which each bucket ends
    float recent_novelty  # the share of requests for keys never seen, over about 8 requests
    float lasting_novelty  # and over about 2 K
    uint8_t last_gap


cdef void traffic_rescale(Traffic* traffic, float scale) noexcept:
    cdef int at
    traffic.scale = scale
    for at in range(COUNTS):
        traffic.decays[at] = 1 / (HALF_LIVES[at] * scale)
    for at in range(BUCKETS):
        traffic.edges[at] = <uint32_t>min(AGE_EDGES[at + 1] * scale, 2e9)


cdef inline uint8_t count_bin(uint16_t count) noexcept:
    """Four bins to a doubling, read off the bits of a float."""
    cdef float value = count
    cdef int32_t bits
    memcpy(&bits, &value, 4)
    return max((bits >> 21) - 4 * (127 + 8), 0)


cdef inline uint16_t count_of_bin(uint8_t number) noexcept:
    """The middle of the bin, but exactly one request for the first."""
    return (9 + 2 * (number & 3)) * (ONE_COUNT // 8) << (number >> 2) if number else ONE_COUNT


cdef inline uint8_t size_bin(float size) noexcept:
    return clamp(<int>quick_log2(size), 0, BINS - 1)


cdef inline void observe(Profile* key, Traffic* traffic, uint32_t now) noexcept:
    """Add a request at `now` to what is known of the key and of the traffic."""
    cdef float gap = <uint32_t>(now - key.last)
    cdef bint novel = key.counts[COUNTS - 1] == 0
    cdef int at
    if novel:
        memset(key.bins, NEVER, GAPS)
    else:
        for at in range(GAPS - 1, 0, -1):
            key.bins[GAP + at] = key.bins[GAP + at - 1]
        key.bins[GAP] = clamp(<int>(2 * quick_log2(gap / traffic.scale) + 16), 0, NEVER - 1)
    for at in range(COUNTS):
        key.counts[at] = min(
            <int>(key.counts[at] * quick_exp2(-gap * traffic.decays[at]) + <float>0.5) + ONE_COUNT,
            0xFFFF,
        )
    key.last = now
    key.bins[NEIGHBOUR_GAP] = traffic.last_gap
    key.bins[RECENT_NOVELTY] = <int>(traffic.recent_novelty * (BINS - 1) + <float>0.5)
    key.bins[LASTING_NOVELTY] = <int>(traffic.lasting_novelty * (BINS - 1) + <float>0.5)
    traffic.last_gap = key.bins[GAP]
    # The small constant keeps the averages clear of denormal numbers, which are slow.
    cdef float novelty = novel + <float>1e-6
    traffic.recent_novelty += (novelty - traffic.recent_novelty) * <float>0.125
    traffic.lasting_novelty += (novelty - traffic.lasting_novelty) * traffic.decays[1]


cdef inline void fill_row(uint8_t* row, Profile* key, int bucket) noexcept:
    cdef int at
    memcpy(row, key.bins, COUNT)
    for at in range(COUNTS):
        row[COUNT + at] = count_bin(key.counts[at])
    row[AGE] = bucket
