# What each value of `policy=` is made of. A new policy is a `Strategy` and a line here.

@cython.final
cdef class Recipe:
    cdef object predictive  # pool -> Strategy
    cdef object fallback  # the same, or None
    cdef bint randomized  # the referee between the two
    cdef bint tuned  # for real traffic: it takes shortcuts, and its guards are quick

    def __cinit__(self, predictive, fallback=None, *, randomized=False, tuned=False):
        self.predictive, self.fallback = predictive, fallback
        self.randomized, self.tuned = randomized, tuned


cdef dict RECIPES = {
    "trustful": Recipe(
        lambda pool: Trustful(pool, True),
        lambda pool: GreedyDual(pool, True),
        tuned=True,
    ),
    "randomized": Recipe(lambda pool: Trustful(pool, False)),
    "water-filling": Recipe(WaterFilling),
    "robust-randomized": Recipe(
        lambda pool: Trustful(pool, False), PrimalDual, randomized=True
    ),
    "robust-water-filling": Recipe(WaterFilling, lambda pool: GreedyDual(pool, False)),
}

POLICIES = tuple(RECIPES)


cdef Recipe recipe_named(name):
    if name not in POLICIES:
        raise ValueError(f"policy must be one of {', '.join(POLICIES)}, not {name!r}")
    return RECIPES[name]
