# The priorities of one class's ranks under a callable predictor: minus the predicted time, exactly.
# A binary tree holds the least and the most of each range. Unused ranks have minus infinity.

cdef struct Span:
    double least
    double most

cdef struct TimeTree:
    Span* spans  # the root is at 1, and rank r at width + r
    size_t width


cdef inline bint times_merge(TimeTree* tree, size_t at) noexcept:
    """Bring a span up to date with its halves, and return whether it changed."""
    cdef Span* halves = &tree.spans[2 * at]
    cdef Span old = tree.spans[at]
    tree.spans[at].least = min(halves[0].least, halves[1].least)
    tree.spans[at].most = max(halves[0].most, halves[1].most)
    return tree.spans[at].least != old.least or tree.spans[at].most != old.most


cdef int times_reserve(TimeTree* tree, size_t width) except -1:
    cdef size_t at
    resize(&tree.spans, 2 * width, sizeof(Span))
    memmove(tree.spans + width, tree.spans + tree.width, tree.width * sizeof(Span))
    for at in range(width + tree.width, 2 * width):
        tree.spans[at] = Span(-INFINITY, -INFINITY)
    tree.width = width
    for at in range(1, width):
        times_merge(tree, width - at)
    return 0


cdef inline void times_set(TimeTree* tree, size_t at, double priority) noexcept:
    at += tree.width
    tree.spans[at] = Span(priority, priority)
    while at > 1 and times_merge(tree, at // 2):
        at //= 2


cdef inline size_t times_next_below(TimeTree* tree, size_t at, double priority) noexcept:
    """The first rank below `priority`. None up to `at` may be, and the last rank must be unused."""
    at += tree.width + 1
    while tree.spans[at].least >= priority:
        at = (at + 1) // 2
    while at < tree.width:
        at = 2 * at + (tree.spans[2 * at].least >= priority)
    return at - tree.width


cdef int times_promote(TimeTree* tree, uint32_t rank, double priority, uint32_t* chain) noexcept:
    """See `ranks_promote`."""
    cdef int link, length = 0
    cdef uint32_t at = 0
    cdef double displaced
    while at < rank:
        chain[length] = at
        length += 1
        displaced = tree.spans[tree.width + at].least
        at = times_next_below(tree, at, displaced) if displaced > -INFINITY else rank
    chain[length] = rank
    for link in range(length + 1):
        displaced = tree.spans[tree.width + chain[link]].least
        times_set(tree, chain[link], priority)
        priority = displaced
    return length


cdef bint times_is_sole_highest(TimeTree* tree, size_t at) noexcept:
    at += tree.width
    cdef double priority = tree.spans[at].most
    while at > 1:
        if tree.spans[at ^ 1].most >= priority:
            return False
        at //= 2
    return True
