/* A call whose x and y are read and written where they lie. */
struct operands {
    const number *x;
    number *y;
    size_t ldx, ldy;
    const struct extras *extras;
    /* Whether y goes straight to memory. */
    int streams;
    struct parts parts;
};

/* The rows of x that so many pairs use stay in the cache from one strip to the next. */
#define PAIRS_TOGETHER 128

/* The most vectors in a strip. A pair's sums then fill half of the registers. */
#if defined __AVX512VL__ || defined __aarch64__ || defined __riscv || defined __powerpc__
#define PAIR_VECTORS 8
#else
#define PAIR_VECTORS 4
#endif

/* An n that would not fill a vector gets these, which any machine with vectors has. */
#if SPC_LANES > 4
typedef number short_vector __attribute__((vector_size(16), may_alias));
typedef number short_unaligned __attribute__((vector_size(16), may_alias, aligned(4)));
#endif

/* A y that is too large for the caches is best stored past them, since then its old lines need not be read first. That
 * takes whole lines, and a fence before another core may see them.
 */
#define LEAST_STREAMED_BYTES ((size_t)16 << 20)
#if defined __AVX__ && (SPC_LANES == 8 || SPC_LANES == 16 && defined __AVX512F__)
#define CAN_STREAM 1
#define stream(to, sums) __asm__("vmovntps %1, %0" : "=m"(*(vector *)(void *)(to)) : "v"(*(const vector *)(const void *)(sums)))
#define END_STREAM() __asm__ volatile("sfence" ::: "memory")
#else
#define CAN_STREAM 0
#define stream(to, sums) (void)0
#define END_STREAM() (void)0
#endif

INLINE int should_stream(const number *y, size_t ldy, size_t n, const struct extras *extras)
{
    const int has_whole_lines = ((uintptr_t)y | ldy * sizeof(number) | n * sizeof(number)) % LINE_BYTES == 0;
    return CAN_STREAM && AHEAD != 0 && has_whole_lines && !extras->clamps && ROWS * n >= LEAST_STREAMED_BYTES / sizeof(number);
}

/* Adds a row's bias to `count` of its sums, and clamps them. */
INLINE void finish_sums(number *sums, size_t count, size_t row, const struct extras *extras)
{
    const number bias = extras->bias ? extras->bias[row] : 0;
    size_t at = 0;
    for (; at + LANES <= count; at += LANES) {
        const vector biased = *(const unaligned *)(const void *)(sums + at) + bias;
        store(sums + at, &biased, extras);
    }
    for (; at < count; at++)
        sums[at] = clamp(sums[at] + bias, extras);
}
