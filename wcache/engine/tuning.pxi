# Every number that was chosen by measurement, with its reason. K is the number of entries in a
# full cache. The numbers that define a format are not here: the model's features are in
# prediction/features.pxi, and the layout of a history record in prediction/history.pxi.

# The history of evicted keys.
cdef enum:
    HISTORY_PER_ENTRY = 20  # records; more gains under 1% and would pass LRUCache's memory
    SMALL_HISTORY_PER_ENTRY = 128  # a small cache can afford more,
    SMALL_HISTORY = 1 << 17  # up to this many records, which is 1 MiB

# Online learning.
cdef float FIRST_STEP = 1.0 / 80  # the bundled leaves count as much as 80 requests
cdef float LEAST_STEP = 1.0 / 1000  # so that a leaf still follows a change in the traffic
cdef float MOST_EXPECTED = 4  # requests in one observation, so that no one step is large
cdef enum:
    LEARNED_ENTRIES = 1000  # a larger cache learns as well from a sample of keys of this size

# Scans.
cdef enum:
    SHORTEST_SCAN = 32  # new keys in a row; ordinary traffic has shorter runs. Or K / 2, if more
    SCAN_HALVINGS_PER_DOUBLING = 3  # of the run, so that a scan soon evicts only its own keys
    MOST_SCAN_HALVINGS = 12  # enough to put a scanned key below any other of its class

# Costs.
cdef float MOST_SHRINKAGE = 0.5  # even a noisy new cost counts as much as what was known
cdef float COST_ROUNDING = 0.3  # doublings; the history's own rounding is no change of cost
cdef float LEAST_NOISE = 0.01  # below this variance, costs are taken as exact
cdef float MOST_NOISE = 16  # of one observation, so that one stall does not spoil the variance
cdef enum:
    COSTS_AVERAGED = 256  # long enough for a steady variance

# Lifetimes. The model's wait is only a mean, so an entry is discounted late and gently.
cdef float LIFETIME_GRACE = 3  # doublings by which the wait may exceed the life
cdef float LIFETIME_DISCOUNT = 0.5  # halvings of the rate for each doubling beyond that
cdef enum:
    LEAST_PACE_SPAN = 64  # look-ups over which their pace is measured; or K, if more

# Classes and levels.
cdef enum:
    CLASS_DOUBLINGS = 3  # finer classes cost time, and the level already has the exact weight
    LEVELS_PER_DOUBLING = 4  # finer than the model can tell keys apart
    FINE_DOUBLINGS = 3  # further above the price, order matters little and levels are coarse
    COARSE_BITS = 7  # are set in a coarse level, which shortens rank updates
    HOPELESS_DOUBLINGS = 2  # a ghost so far below the price has no say in any eviction
    PRICES_AVERAGED = 64  # victims
    EDGE_SHARE = 8  # ranks in the last eighth of a cursor are near enough to leave it soon

# Ghosts that no simulated cache holds. They keep surprises and learning exact for a while.
cdef enum:
    ENTRIES_PER_IDLE_GHOST = 8
    SMALL_IDLE_PER_ENTRY = 8  # a small cache can afford more,
    SMALL_IDLE = 1024  # up to this many
    EXACT_IDLE_PER_ENTRY = 2  # under a callable predictor, where the theorems need ranks,
    EXACT_IDLE = 4096  # and at least this many

# The splits.
cdef enum:
    MOST_EXTENSIONS = 4  # ranks that a class gains by one miss; more only follows noise
    READY_CANDIDATES = 4  # slots that a large cache leaves unclaimed, to have a victim ready
    BLEND_INTERVALS = 32  # of Algorithm 1's set S where it is insurance,
    PAPER_INTERVALS = 1024  # and where it decides
cdef double PAPER_STRIDE = 16  # missing pages to one step of Algorithm 1, in a large cache
cdef double BLEND_UNIT = 0.25  # of cost, as a share of what the resident keys cost

# The referees.
cdef double WIDEST_ODDS = 12  # as a logarithm; a bound lets the loser of one phase win the next
cdef double ROBUST_FIRST_ODDS = 2  # about 7 to 1 on the predictions
cdef double PATIENCE_DEVIATIONS = 4  # times sqrt(K) misses: more than luck gives either side
cdef double PATIENCE_SHARE = 1.0 / 32  # of K, where that is more
cdef enum:
    LEAST_PATIENT_KEYS = 256  # a smaller cache is as patient as one of this size
    SHADOWED_ENTRIES = 1024  # a large cache simulates GDSF on a sample of keys of this size
    SAMPLED_VICTIMS = 64  # keys drawn to find one that GDSF would evict

# Pacing, so that no request stalls and small caches pay for no batches.
cdef enum:
    LARGE = 4096  # entries from which sampling and a few requests' delay lose nothing
    MOST_HITS = 32  # that wait to be applied together, so that their reads of memory overlap
    ENTRIES_PER_UPKEEP_STEP = 128  # upkeep runs every K / 128 requests, up to MOST_HITS
    UPKEEP_BATCH = 256  # keys, at most, in one piece of upkeep
    MOST_CURSOR_STEPS = 32  # of one cursor per request, after a change of leader
    MOST_DRAINED = 64  # keys that leave the fractional cache per request
    LONGEST_WALK = 64  # past ghosts, in search of a surprise's witness
    LEAST_SCALE = 8  # K for a smaller cache, whose gaps would otherwise share few bins
    MOST_GUESSED_SCALE = 1 << 22  # K for a cache that is unbounded or still nearly empty
cdef double SCALE_SLACK = 0.05  # K follows the mean size of the entries only in steps this large
