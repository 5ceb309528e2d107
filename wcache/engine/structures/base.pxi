# Types, memory and arithmetic that every structure uses.
#
# An operation first reserves the memory that it may need, which can fail, and then changes the
# structures, which cannot. It creates no Python object on the way, so neither the garbage
# collector nor another thread can run in the middle of it.

cimport cython
from libc.math cimport INFINITY, NAN, ceil, exp, floor, isnan, sqrt
from libc.stdint cimport (
    int8_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t, uintptr_t,
)
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memmove, memset

# Python's raw allocator is the C one, but tracemalloc can see it.
cdef extern from "Python.h":
    void* calloc "PyMem_RawCalloc"(size_t count, size_t each) noexcept
    void* realloc "PyMem_RawRealloc"(void* memory, size_t length) noexcept
    void free "PyMem_RawFree"(void* memory) noexcept

cdef extern from "engine/structures/intrinsics.h":
    void assert_size "wc_assert_size"(size_t actual, size_t expected) noexcept
    void prefetch "wc_prefetch"(const void* address) noexcept
    void prefer_huge_pages "wc_prefer_huge_pages"(void* memory, size_t length) noexcept
    void return_free_memory "wc_return_free_memory"() noexcept
    size_t lowest_bit "wc_lowest_bit"(uint64_t bits) noexcept
    size_t first_at_most "wc_first_at_most"(const uint8_t* block, uint8_t limit) noexcept
    enum: SCORED_FEATURES "WC_FEATURES"
    float score_group "wc_score_group"(
        const void* masks, const uint8_t* row, const float* leaves, uint16_t* reached
    ) noexcept
    void decay_counts "wc_decay_counts"(
        uint16_t* counts, const float* decays, float gap, float added
    ) noexcept
    void count_bins "wc_count_bins"(const uint16_t* counts, uint8_t* bins) noexcept
    uint8_t least_of_block "wc_least"(const uint8_t* block) noexcept

ctypedef uint32_t Id  # a position in an array of records; position 0 is never used

cdef enum:
    NONE = 0
    CACHE_LINE = 64
    HUGE_PAGE = 1 << 21
    MOST_RECORDS = 1 << 30
    LEAP_FROM = 1 << 16  # records
    ROOT_OF_TWO = 0x34EA2C  # the last 23 bits of the float at which quick_log2 reaches a half


cdef int resize(void* pointer, size_t count, size_t each) except -1:
    """Reallocate the array whose pointer is at `pointer`. A failure leaves it as it was."""
    cdef uintptr_t pinned = pin_locks()  # tracemalloc has a lock of its own
    cdef void* moved = realloc((<void**>pointer)[0], count * each)
    unpin_locks(pinned)
    if moved == NULL:
        raise MemoryError
    (<void**>pointer)[0] = moved
    prefer_huge_pages(moved, count * each)
    return 0


cdef inline void* line_aligned(void* memory) noexcept:
    return <void*>((<uintptr_t>memory + CACHE_LINE - 1) & ~<uintptr_t>(CACHE_LINE - 1))


cdef void* resize_aligned(void** memory, size_t old_bytes, size_t new_bytes) except NULL:
    """Like `resize`, and return the contents' start, which is on a cache line."""
    cdef size_t offset = <char*>line_aligned(memory[0]) - <char*>memory[0]
    resize(memory, new_bytes + CACHE_LINE, 1)
    cdef char* start = <char*>line_aligned(memory[0])
    if start != <char*>memory[0] + offset:
        memmove(start, <char*>memory[0] + offset, old_bytes)
    return start


cdef inline uint32_t doubled(uint32_t capacity) except 0:
    if capacity >= MOST_RECORDS:
        raise MemoryError("a cache cannot track more than 2**30 keys")
    return max(16, 2 * capacity)


cdef inline uint32_t enlarged(uint32_t capacity, double expected) except 0:
    """A little more, so that a budget in bytes holds; or, if it is known, the `expected` length.

    Moving a large array is a stall, and pages are free until used, so a large one leaps far.
    """
    cdef double reach = doubled(capacity) * (32.0 if capacity >= LEAP_FROM else 2.0)
    if capacity < expected:
        return <uint32_t>min(ceil(expected), reach, <double>MOST_RECORDS)
    return min(capacity + max(capacity // 4, 8), <uint32_t>MOST_RECORDS)


cdef inline uint64_t scramble(uint64_t bits) noexcept:
    """The SplitMix64 finaliser."""
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


cdef inline uint32_t big_endian(const char* data) noexcept:
    cdef const uint8_t* four = <const uint8_t*>data
    return <uint32_t>four[0] << 24 | <uint32_t>four[1] << 16 | <uint32_t>four[2] << 8 | four[3]


cdef inline uint64_t fingerprint_bytes(const char* data, size_t length, uint64_t state) noexcept:
    cdef uint64_t word = 0
    cdef size_t at
    state += length << 8
    while length > 8:
        memcpy(&word, data, 8)
        state = (state ^ word) * 0x9FB21C651E98DF25ULL
        state ^= state >> 29
        data += 8
        length -= 8
    if length >= 4:  # the same as the loop, whose end the processor cannot guess
        word = (word << 32 | big_endian(data)) << 8 * (length - 4) | big_endian(data + length - 4)
    else:
        for at in range(length):
            word = word << 8 | <uint8_t>data[at]
    return scramble(state * 0x9FB21C651E98DF25ULL ^ word)


cdef inline double draw(uint64_t* state) noexcept:
    """A uniform random number in [0, 1)."""
    state[0] += 0x9E3779B97F4A7C15ULL
    return (scramble(state[0]) >> 11) / 9007199254740992.0


cdef inline int32_t bits_of_float(float value) noexcept:
    cdef int32_t bits
    memcpy(&bits, &value, 4)
    return bits


cdef inline float float_of_bits(int32_t bits) noexcept:
    cdef float value
    memcpy(&value, &bits, 4)
    return value


# These two are faster than libm's, good to three digits, and the same on every platform.

cdef inline float quick_log2(float value) noexcept:
    cdef uint32_t bits = <uint32_t>bits_of_float(value)
    cdef float part = (bits & 0x7FFFFF) * <float>(1.0 / 0x800000)
    cdef float bend = <float>0.4229 - <float>0.1591 * part
    return <int32_t>(bits >> 23) - 127 + part + part * (<float>1 - part) * bend


cdef inline float quick_exp2(float power) noexcept:
    cdef float shifted = min(max(power, <float>-120), <float>120) + <float>127
    cdef int32_t whole = <int32_t>shifted
    cdef float part = shifted - whole
    cdef float bend = <float>0.3043 + <float>0.0782 * part
    return float_of_bits(whole << 23) * (<float>1 + part - part * (<float>1 - part) * bend)


# These two are faster again, and good to 3%.

cdef inline float rough_log2(float value) noexcept:
    return bits_of_float(value) * <float>(1.0 / 0x800000) - <float>126.957


cdef inline float rough_exp2(float power) noexcept:
    cdef float shifted = min(max(power, <float>-120), <float>120) + <float>126.957
    return float_of_bits(<int32_t>(shifted * <float>0x800000))


cdef inline int bit_length(uint32_t number) noexcept:
    return max((bits_of_float(number) >> 23) - 126, 0)


cdef inline uint32_t share_limit(double share) noexcept:
    """The hashes up to this one are `share` of all."""
    return <uint32_t>(0xFFFFFFFFU * min(share, 1))


cdef inline int clamp(int value, int lowest, int highest) noexcept:
    return min(max(value, lowest), highest)
