# How much of each weight class a strategy holds.

cdef struct Holdings:
    uint32_t count
    double size
    uint32_t counts[CLASSES]  # by class number
    double sizes[CLASSES]


cdef inline void holdings_count(Holdings* holdings, Node* node, int sign) noexcept:
    """Count a key in or out. A sum of no keys is zero again, whatever rounding had left in it."""
    cdef double size = sign * <double>node.size
    cdef int number = node.weight_class
    holdings.count += sign
    holdings.size = holdings.size + size if holdings.count else 0
    holdings.counts[number] += sign
    holdings.sizes[number] = holdings.sizes[number] + size if holdings.counts[number] else 0


cdef inline bint holdings_lack_room(Holdings* holdings, Node* node, double capacity) noexcept:
    return holdings.count and holdings.size + node.size > capacity


cdef double holdings_cost(Holdings* holdings, Pool pool) noexcept:
    """At the classes' weights."""
    cdef double cost = 0
    cdef int at
    for at in range(pool.class_count):
        cost += pool.classes[at].weight * holdings.sizes[pool.classes[at].number]
    return cost
