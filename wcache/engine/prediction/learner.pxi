# One cache's copy of the model, whose leaf values go on learning from the cache's own traffic.
#
# Each observation is one gradient step on the Poisson likelihood. A leaf's step shrinks as it sees
# more requests, down to a floor that lets it follow a change in the traffic.

cdef float LOG2_E = 1.442695


@cython.final
cdef class Learner:
    cdef Forest forest
    cdef float* leaves  # the forest's own, until `start`
    cdef float* steps

    def __cinit__(self, Forest forest not None):
        self.forest, self.leaves = forest, forest.leaves

    def __dealloc__(self):
        free(self.steps)

    cdef int start(self) except -1:
        cdef int leaf, count = self.forest.groups * GROUP * LEAVES
        resize(&self.steps, 2 * count, sizeof(float))
        self.leaves = self.steps + count
        for leaf in range(count):
            self.leaves[leaf], self.steps[leaf] = self.forest.leaves[leaf], FIRST_STEP
        return 0

    cdef inline float log2_rate(self, Profile* key, int bucket) noexcept:
        """Of the key's requests per K look-ups, at an age in `bucket`."""
        cdef uint8_t[FEATURES] row
        fill_row(row, key, bucket)
        return LOG2_E * self.forest.score(row, self.leaves) - key.scan_halvings

    cdef void learn(self, Profile* key, int bucket, float exposure, bint returned) noexcept:
        """The key waited `exposure` times K look-ups in `bucket`, and then returned or not."""
        cdef uint8_t[FEATURES] row
        cdef Masks[MOST_GROUPS] reached
        cdef uint16_t* masks = <uint16_t*>reached
        cdef float* leaves = self.leaves
        cdef float* steps = self.steps
        cdef size_t leaf, tree, trees = self.forest.groups * GROUP
        cdef float step, least_step = LEAST_STEP
        fill_row(row, key, bucket)
        cdef float log2_rate = LOG2_E * self.forest.trace(row, self.leaves, reached)
        cdef float expected = min(exposure * quick_exp2(log2_rate), MOST_EXPECTED)
        cdef float error = (returned - expected) / trees
        cdef float evidence = (returned + expected) / 2
        for tree in range(trees):
            leaf = tree * LEAVES + lowest_bit(masks[tree])
            step = steps[leaf]
            leaves[leaf] += step * error
            steps[leaf] = max(step - step * step * evidence, least_step)
