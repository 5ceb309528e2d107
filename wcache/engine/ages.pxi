# The keys of one class in order of their latest request, with hands that walk along the list.
# Hand b points at the oldest key that has not left age bucket b, so ageing needs no search.

cdef enum:
    RESIDENT_HAND = BUCKETS - 1  # the last bucket has no end; no key before this hand is resident
    LONGEST_WALK = 64

cdef struct Ages:
    Id newest
    Id hands[BUCKETS]


cdef inline void ages_append(Ages* ages, Node* nodes, Id id) noexcept:
    cdef int hand
    nodes[id].bucket = 0
    nodes[id].older = ages.newest
    nodes[id].newer = NONE
    nodes[ages.newest].newer = id
    ages.newest = id
    for hand in range(BUCKETS):
        ages.hands[hand] = ages.hands[hand] if ages.hands[hand] else id


cdef inline void ages_remove(Ages* ages, Node* nodes, Id id) noexcept:
    cdef Id older = nodes[id].older, newer = nodes[id].newer
    cdef int hand
    nodes[older].newer = newer
    nodes[newer].older = older
    ages.newest = ages.newest if newer else older
    for hand in range(BUCKETS):
        ages.hands[hand] = newer if ages.hands[hand] == id else ages.hands[hand]


cdef bint ages_holds_idler(Ages* ages, Node* nodes, uint32_t now, uint32_t age) noexcept:
    """Whether a resident key has gone unrequested for more than `age`."""
    cdef Id id
    for _ in range(LONGEST_WALK):
        id = ages.hands[<int>RESIDENT_HAND]
        if id == NONE or now - nodes[id].profile.last <= age:
            break
        if nodes[id].flags & RESIDENT:
            return True
        ages.hands[<int>RESIDENT_HAND] = nodes[id].newer
    return False
