# Every number that was chosen by measurement, with its reason. K is the number of entries in a
# full cache. The numbers that define a format are not here: the model's features are in
# prediction/features.pxi, and the layout of a history record in prediction/history.pxi.

# The history of evicted keys.
cdef enum:
    HISTORY_PER_ENTRY = 20  # records; more gains under 1% and would pass LRUCache's memory
    SMALL_HISTORY_PER_ENTRY = 128  # a small cache can afford more,
    SMALL_HISTORY = 1 << 17  # up to this many records, which is 1 MiB
    FRUGAL_HISTORY_PER_ENTRY = 10  # where records displace values, in memory or on disk

# Online learning.
cdef const float FIRST_STEP = 1.0 / 80  # the bundled leaves count as much as 80 requests
cdef const float LEAST_STEP = 1.0 / 1000  # so that a leaf still follows a change in the traffic
cdef const float FIRST_BIAS_STEP = 1.0 / 20  # a function's bias has no prior, so it learns faster
cdef const float LEAST_BIAS_STEP = 1.0 / 200
cdef const float WIDEST_BIAS = 5  # as a logarithm, so that a function can recover from it
cdef const float MOST_EXPECTED = 4  # requests in one observation, so that no one step is large
cdef const double LEARNED_ENTRIES = 1000  # a larger cache learns from this many in K requests
cdef const double SETTLING_STAYS = 1024  # learned from; then the sample thins as leaves settle,
cdef const double LEAST_LEARNED_SHARE = 1.0 / 64  # down to this
cdef enum:
    LAST_GHOST_BUCKET = 3  # up to an age of 4 K; waiting longer for a ghost takes too many nodes

# Ageing. The first bucket passes so soon that scoring a key for it only takes time.
cdef enum:
    FIRST_SCORED_BUCKET = 1

# Scans.
cdef enum:
    SHORTEST_SCAN = 32  # new keys in a row; ordinary traffic has shorter runs. Or K / 2, if more
    SCAN_HALVINGS_PER_DOUBLING = 3  # of the run, so that a scan soon evicts only its own keys
    MOST_SCAN_HALVINGS = 12  # enough to put a scanned key below any other of its class

# Costs.
cdef const float NOISE_SATURATION = 2  # the pulls below are whole once noise is half the variance
cdef const float FIRST_MEAN_PULL = 0.4  # on a key's first cost, towards the typical one
cdef const float EARLIER_PULL = 0.55  # on a later one, towards the key's earlier estimate
cdef const float LATER_MEAN_PULL = 0.05  # and towards the typical cost
cdef const float COST_ROUNDING = 0.3  # doublings; the history's own rounding is no change of cost
cdef const float LEAST_NOISE = 0.01  # below this variance, costs are taken as exact
cdef const float MOST_NOISE = 16  # of one observation, so that a stall does not spoil the variance
cdef const float DRIFT_STEP = 1.0 / 8  # a class's costs go by the last few keys that returned
cdef const float DRIFT_GRACE = 1  # doublings of drift that noise can explain
cdef enum:
    COSTS_AVERAGED = 256  # long enough for a steady variance

# Stalls, which matter only to the stats.
cdef const float STALL_FACTOR = 6  # times a key's earlier cost; ordinary noise is less
cdef const float MOST_EXCESS_STALLS = 4  # times the expected number, that chance may bring
cdef const float STALL_WINDOW = 1 << 15  # loads, after which the counts are halved

# Resting. Predicting adds about a microsecond to a miss, and saves about a fifth of the misses.
cdef const double WORTHWHILE_MISS = 5e-6  # seconds
cdef const double DEAR_MISS = 100e-6  # slow enough to be worth confirming
cdef const double WAKING_COST_PER_ENTRY = 0.5e-6  # seconds, to score and rank it
cdef const double LEAST_WAKING_COST = 200e-6  # so that an interrupt does not wake a small cache

# Other sizes.
cdef enum:
    SAMPLED_ENTRIES = 512  # at the real size, at least; with 128 the error is three times as large
    FEWEST_SAMPLED = 256  # under a small budget, since each takes about 600 bytes,
    BUDGET_PER_SAMPLED = 8192  # which is kept to a small part of it
    SPARE_SAMPLED_KEYS = 16
    LEAST_SAMPLED_MISSES = 100  # before there is an estimate
cdef const double LEAST_SAMPLED_SHARE = 1e-7

# Lifetimes. The model's wait is only a mean, so an entry is discounted late and gently.
cdef const float LIFETIME_GRACE = 3  # doublings by which the wait may exceed the life
cdef const float LIFETIME_DISCOUNT = 0.5  # halvings of the rate for each doubling beyond that
cdef enum:
    LEAST_PACE_SPAN = 64  # look-ups over which their pace is measured; or K, if more

# Classes and levels.
cdef enum:
    CLASS_DOUBLINGS = 3  # finer classes cost time, and the level already has the exact weight
    LEVELS_PER_DOUBLING = 4  # finer than the model can tell keys apart
    FINE_DOUBLINGS = 3  # further above the price, order matters little and levels are coarse
    COARSE_BITS = 7  # are set in a coarse level, which shortens rank updates
    SAFE_DOUBLINGS = 2  # a key so far above the price need not be scored higher,
    SAFE_REQUESTS = 4  # after so many; an earlier request may well show that it was the last
    PRICES_AVERAGED = 64  # victims
    EDGE_SHARE = 8  # ranks in the last eighth of a cursor are near enough to leave it soon

# Ghosts that no simulated cache holds, under the paper's own policies, whose theorems need ranks.
cdef enum:
    IDLE_PER_ENTRY = 2
    FEWEST_IDLE = 4096

# The splits.
cdef enum:
    MOST_EXTENSIONS = 4  # ranks that a class gains by one miss; more only follows noise
    READY_CANDIDATES = 4  # slots that a large cache leaves unclaimed, to have a victim ready
    BLEND_INTERVALS = 32  # of Algorithm 1's set S where it is insurance,
    PAPER_INTERVALS = 1024  # and where it decides
cdef const double PAPER_STRIDE = 64  # missing pages to one step of Algorithm 1, as insurance;
cdef const double WIDEST_STRIDE = 0.25  # or this share of a small cache

cdef const float PROBATION_DOUBLINGS = 0.25  # above the threshold; such keys would not last either
cdef const float THRESHOLD_STEP = 1.0 / 16  # it is a mean of the last few keys given up

# The referees.
cdef const double WIDEST_ODDS = 12  # as a logarithm; a bound lets one phase's loser win the next
cdef const double ROBUST_FIRST_ODDS = 2  # about 7 to 1 on the predictions

# Both guards.
cdef enum:
    SHADOWED_ENTRIES = 1024  # a large cache simulates them on this many keys, to twice as many;
    ENTRIES_PER_SHADOWED = 16  # under a budget in bytes on K / 16, if that is fewer,
    FEWEST_SHADOWED = 128  # but on enough to tell how long LRU keeps a key
cdef const double STATE_DEVIATIONS = 4  # of the sample's error, by which state outlasts LRU's keys
cdef const double LONGEST_LAG = 2  # a lag is capped at twice its proof, so it can be made up
cdef const float VICTIM_STEP = 1.0 / 8  # a lag's unit is the typical cost of the last few victims
cdef const float LEAST_COST = 1e-9  # seconds; where all costs are zero, the guards count misses

# The guard that follows GDSF.
cdef const double GDSF_DEVIATIONS = 3  # it is often nearly as good, so its lead must be very clear
cdef const double LEAST_SAMPLED_LAG = 0.25  # misses per key, on a sample, which may itself be lucky
cdef const double GDSF_HALF_LIFE = 8  # times K requests,
cdef const double SHORTEST_GDSF_HALF_LIFE = 4096  # or this many, so that a small cache can tell
cdef enum:
    LONGEST_NAP = 32  # half-lives for which it is not simulated, after trials that it has lost
    FEWEST_FOR_A_LEAD = 100  # recent requests that only one of the two has missed
    SAMPLED_VICTIMS = 32  # keys drawn at a time, to find one that GDSF would evict,
    SAMPLING_ROUNDS = 16  # up to so many times, since one wrong victim may cost many right ones

# The guard that follows LRU.
cdef const double LAG_HALF_LIFE = 8  # times K requests: long enough to span a quiet spell
cdef const double LAG_DEVIATIONS = 2  # a lag of so many standard deviations is more than luck
cdef const double LEAST_LAG = 1.0 / 32  # times K misses, since a change of leader has its own cost
cdef const double MATERIAL_LAG = 0.02  # of LRU's recent cost; small losses may precede large gains
cdef const double MOST_MATERIAL = 256  # victims that one miss counts as, at most, if it stalls
cdef const float SPELL_STEP = 1.0 / 3  # a slow spell shows in the last few loads,
cdef const float SPELL_GRACE = 2  # by more doublings than their noise explains
cdef const double PROMISED_RATIO = 1.1  # to LRU's cost, over the whole run
cdef const double ALLOWED_MISSES = 4  # times sqrt(K) typical ones, beyond that
cdef enum:
    RECURSION_DEPTH = 5  # loads within loads; the layers of an ordinary program nest less
    RECURSION_GRACE = 32  # stores for which LRU still leads, as a recursion unwinds
    STORES_PER_REGRET = 16  # and so many more for each load of a recursion that an eviction caused,
    LONGEST_REGRET = 1 << 20  # up to this

# Pacing, so that no request stalls and small caches pay for no batches.
cdef enum:
    LARGE = 4096  # entries from which sampling and a few requests' delay lose nothing
    MOST_HITS = 32  # that wait to be applied together, so that their reads of memory overlap
    ENTRIES_PER_UPKEEP_STEP = 4  # upkeep runs every K / 4 requests, up to MOST_HITS
    SHORTEST_CALM = 1024  # hits in a row, or K if more, after which hits wait to be scored,
    LONGEST_CALM = 1 << 24  # for at most so many, so that no key's age overflows unseen
    LARGEST_CALM = 1 << 16  # entries; scoring more at the next store would be a stall
    WAKING_SHARE = 32  # a large cache starts to rank its keys when 1 / 32 of it is left,
    WAKING_BATCH = 64  # and ranks so many at each store
    UPKEEP_BATCH = 256  # keys, at most, in one piece of upkeep
    MOST_CURSOR_STEPS = 32  # of one cursor per request, after a change of leader
    MOST_DRAINED = 64  # keys that leave the fractional cache per request
    LONGEST_WALK = 64  # past ghosts, in search of a surprise's witness
    LEAST_SCALE = 8  # K for a smaller cache, whose gaps would otherwise share few bins
    MOST_GUESSED_SCALE = 1 << 22  # K for a cache that is unbounded or still nearly empty
cdef const double SCALE_SLACK = 0.05  # K follows the entries' mean size only in steps this large
