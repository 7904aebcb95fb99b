/* What the kernels know of the core. The Cortex-M4 and its like have loops of their own, and others get plain C. */
#if defined __GNUC__ && defined __ARM_FEATURE_DSP && defined __thumb2__
#define HAS_DSP 1
#else
#define HAS_DSP 0
#endif

#if defined __clang__
#define KEEP_ROLLED _Pragma("clang loop unroll(disable)")
#elif defined __GNUC__ && __GNUC__ >= 8
#define KEEP_ROLLED _Pragma("GCC unroll 1")
#else
#define KEEP_ROLLED
#endif

/* A compiler would start all the loads of a long loop at once, and run out of registers. This ends what it may mix. */
#ifdef __GNUC__
#define SETTLE(value) __asm__ volatile("" : "+r"(value))
#define SETTLE_BOTH(first, second) __asm__ volatile("" : "+r"(first), "+r"(second))
#else
#define SETTLE(value) (void)0
#define SETTLE_BOTH(first, second) (void)0
#endif

#define LESSER(a, b) ((a) < (b) ? (a) : (b))

/* The two steps of requantising that DSP has an instruction for. GCC finds neither by itself. */
INLINE int32_t plus_high_product(int32_t addend, int32_t a, int32_t b)
{
#if HAS_DSP
    __asm__("smmla %0, %1, %2, %3" : "=r"(addend) : "r"(a), "r"(b), "r"(addend));
    return addend;
#else
    return (int32_t)((uint32_t)addend + (uint32_t)one_multiply_high(a, b));
#endif
}

INLINE int32_t clamped(int32_t x, int32_t low, int32_t high)
{
#if HAS_DSP
    if (low == INT8_MIN && high == INT8_MAX)
        return __builtin_arm_ssat(x, 8);
    if (low == 0 && high == UINT8_MAX)
        return (int32_t)__builtin_arm_usat(x, 8);
#endif
    x = x > low ? x : low;
    return x < high ? x : high;
}

/* Sums that are ready to become results: `positions` of them for each of `outputs` outputs, `stride` apart. */
struct ready {
    const i32 *sums;
    ptrdiff_t stride, first_output, outputs, first_position, positions;
};

/* Requantises sums and stores them. The operands are the result, and the tables and tensors that go into it. */
typedef void finisher(const void *const *operands, const struct ready *ready);
