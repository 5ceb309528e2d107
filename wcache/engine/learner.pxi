# One cache's copy of the model, whose leaf values go on learning from the cache's own traffic.

cdef float LOG2_E = 1.442695


@cython.final
cdef class Learner:
    cdef Forest forest
    cdef float[MOST_TREES * LEAVES] leaves
    cdef float[MOST_TREES * LEAVES] weights
    cdef float[FEATURES * BINS * BUCKETS] table
    cdef float[FEATURES * BINS * BUCKETS] table_weights

    def __cinit__(self, Forest forest not None):
        self.forest = forest
        memcpy(self.leaves, forest.leaves, sizeof(self.leaves))

    cdef inline float extra(self, uint8_t* row) noexcept:
        cdef float total = 0
        cdef int feature, chosen = <int>TUNE[8]
        for feature in range(AGE):
            if chosen >> feature & 1:
                total += self.table[(feature * BINS + row[feature]) * BUCKETS + row[AGE]]
        return total

    cdef inline float log2_rate(self, Profile* key, int bucket) noexcept:
        """Of the key's requests per K look-ups, at an age in `bucket`."""
        cdef uint8_t[FEATURES] row
        fill_row(row, key, bucket)
        return LOG2_E * (self.forest.score(row, self.leaves) + self.extra(row))

    cdef void learn(self, Profile* key, int bucket, float exposure, bint returned) noexcept:
        """The key waited `exposure` times K look-ups in `bucket`, and then returned or not."""
        cdef uint8_t[FEATURES] row
        cdef Masks reached
        cdef int group, tree, leaf, feature, chosen = <int>TUNE[8]
        fill_row(row, key, bucket)
        cdef float expected = min(exposure * quick_exp2(self.log2_rate(key, bucket)), 4)
        cdef float error = returned - expected
        cdef float mass = 0.5 * (returned + expected)
        if TUNE[25] and bucket == 0 and self.log2_rate(key, 0) > TUNE[25]:
            return
        for group in range(self.forest.groups):
            self.forest.reach(row, group, &reached)
            for tree in range(GROUP):
                leaf = (group * GROUP + tree) * LEAVES + lowest_bit(reached.trees[tree])
                self.weights[leaf] = min(self.weights[leaf] + mass, TUNE[4])
                self.leaves[leaf] += TUNE[2] * error / (TUNE[3] + self.weights[leaf])
                self.leaves[leaf] += TUNE[9] * mass * (self.forest.leaves[leaf] - self.leaves[leaf])
        for feature in range(AGE):
            if chosen >> feature & 1:
                leaf = (feature * BINS + row[feature]) * BUCKETS + row[AGE]
                self.table_weights[leaf] = min(self.table_weights[leaf] + mass, TUNE[7])
                self.table[leaf] += TUNE[5] * error / (TUNE[6] + self.table_weights[leaf])
