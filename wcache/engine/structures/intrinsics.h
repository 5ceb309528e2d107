/* The few operations that need instructions or system calls which Cython cannot spell.
   SSE2 is part of every x86-64 processor; all others take the plain loops. */
#include <stdint.h>
#include <string.h>

/* Fails to compile, on a 64-bit platform, unless the two constants are equal. */
#define wc_assert_size(actual, expected) \
    ((void)sizeof(char[(actual) == (expected) || sizeof(void *) != 8 ? 1 : -1]))

#if defined(_MSC_VER)
#include <intrin.h>
#define wc_prefetch(address) ((void)(address))
static inline size_t wc_lowest_bit(uint64_t bits) {
    unsigned long position;
    _BitScanForward64(&position, bits);
    return position;
}
#else
/* GCC drops a call to a function that only prefetches; the empty statement prevents that. */
static inline void wc_prefetch(const void *address) {
    __builtin_prefetch(address);
    __asm__ volatile("");
}
#define wc_lowest_bit(bits) ((size_t)(unsigned)__builtin_ctzll(bits))
#endif

#if defined(__linux__)
#include <sys/mman.h>
#include <unistd.h>
#endif

/* Large arrays are read at random, so small pages cost a page-table walk per access. */
static inline void wc_prefer_huge_pages(void *memory, size_t length) {
#if defined(MADV_HUGEPAGE)
    if (length >= 4 << 20) {
        size_t lead = (uintptr_t)memory % sysconf(_SC_PAGESIZE);
        madvise((char *)memory - lead, length + lead, MADV_HUGEPAGE);
    }
#endif
}

#if (defined(__SSE2__) || defined(_M_X64)) && !defined(WCACHE_PORTABLE)
#include <emmintrin.h>

static inline uint64_t wc_mask_at_most(const uint8_t *bytes, __m128i limit) {
    __m128i part = _mm_loadu_si128((const __m128i *)bytes);
    return (uint64_t)_mm_movemask_epi8(_mm_cmpeq_epi8(_mm_min_epu8(part, limit), part));
}

/* The position of the first of 64 bytes that is at most `limit`. There must be one. */
static inline size_t wc_first_at_most(const uint8_t *bytes, uint8_t limit) {
    __m128i wide = _mm_set1_epi8((char)limit);
    return wc_lowest_bit(wc_mask_at_most(bytes, wide) | wc_mask_at_most(bytes + 16, wide) << 16 |
                         wc_mask_at_most(bytes + 32, wide) << 32 |
                         wc_mask_at_most(bytes + 48, wide) << 48);
}

/* For each of `count` features, `masks` has 32 bins of 32 bytes. AND those that `row` chooses. */
static inline void wc_and_chosen(const void *masks, const uint8_t *row, int count, void *result) {
    __m128i low = _mm_set1_epi8(-1), high = low;
    for (int feature = 0; feature < count; feature++) {
        const __m128i *chosen = (const __m128i *)masks + 64 * feature + 2 * (size_t)row[feature];
        low = _mm_and_si128(low, chosen[0]);
        high = _mm_and_si128(high, chosen[1]);
    }
    _mm_storeu_si128((__m128i *)result, low);
    _mm_storeu_si128((__m128i *)result + 1, high);
}
#else
static inline void wc_and_chosen(const void *masks, const uint8_t *row, int count, void *result) {
    uint64_t common[4] = {UINT64_MAX, UINT64_MAX, UINT64_MAX, UINT64_MAX};
    for (int feature = 0; feature < count; feature++)
        for (int word = 0; word < 4; word++)
            common[word] &= ((const uint64_t *)masks)[128 * feature + 4 * row[feature] + word];
    memcpy(result, common, sizeof common);
}

static inline size_t wc_first_at_most(const uint8_t *bytes, uint8_t limit) {
    unsigned position = 0;
    while (bytes[position] > limit) position++;
    return position;
}
#endif

/* The least of 64 bytes. Compilers turn this loop into vector instructions. */
static inline uint8_t wc_least(const uint8_t *bytes) {
    uint8_t least = 255;
    for (int position = 0; position < 64; position++)
        least = bytes[position] < least ? bytes[position] : least;
    return least;
}
