# How much a strategy holds. Each class has its own part, for the PREDICTIVE or FALLBACK side.

cdef struct Holdings:
    int side
    Holding total


cdef inline void holding_count(Holding* holding, double size, int sign) noexcept:
    """A sum of no keys is zero again, whatever rounding had left in it."""
    holding.count += sign
    holding.size = holding.size + sign * size if holding.count else 0


cdef inline void holdings_count(Holdings* holdings, Pool pool, Node* node, int sign) noexcept:
    """Count a key in or out."""
    holding_count(&holdings.total, node.size, sign)
    holding_count(&pool.by_number[node.weight_class].held[holdings.side], node.size, sign)


cdef inline bint holdings_lack_room(Holdings* holdings, Node* node, double capacity) noexcept:
    return holdings.total.count and holdings.total.size + node.size > capacity


cdef double holdings_cost(Holdings* holdings, Pool pool) noexcept:
    """At the classes' weights."""
    cdef double cost = 0
    cdef int at
    for at in range(pool.class_count):
        cost += pool.classes[at].weight * pool.classes[at].held[holdings.side].size
    return cost
