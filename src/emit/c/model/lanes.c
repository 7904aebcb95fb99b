/* UNIT_floats and UNIT_ints have UNIT_LANES lanes. A mask is an int with all its bits alike. */
#if UNIT_LANES > 1
#define UNIT_OF(type) __attribute__((vector_size(sizeof(type) * UNIT_LANES)))
#define UNIT_lane(lanes, lane) (lanes)[lane]
#define UNIT_is(comparison) ((UNIT_ints)(comparison))
#define UNIT_convert(lanes, type) __builtin_convertvector(lanes, type)
#define UNIT_ANYWHERE __attribute__((may_alias, aligned(1)))
#else
#define UNIT_OF(type)
#define UNIT_lane(lanes, lane) (*((void)(lane), &(lanes)))
#define UNIT_is(comparison) (-(int32_t)(comparison))
#define UNIT_convert(lanes, type) ((type)(lanes))
#define UNIT_ANYWHERE MAY_ALIAS
#endif

#if UNIT_LANES == 8 && defined __AVX2__ || UNIT_LANES == 16 && defined __AVX512BW__
#define UNIT_IS_AVX 1
#else
#define UNIT_IS_AVX 0
#endif

typedef float UNIT_floats UNIT_OF(float);
typedef int32_t UNIT_ints UNIT_OF(int32_t);
/* Sums and products go through these, which may wrap. */
typedef uint32_t UNIT_unsigned_ints UNIT_OF(uint32_t);

union UNIT_bits {
    UNIT_floats floats;
    UNIT_ints ints;
};

INLINE UNIT_floats UNIT_floats_of(float number)
{
    const UNIT_floats zeros = {0};
    return number - zeros;
}

INLINE UNIT_ints UNIT_ints_of(int32_t number)
{
    const UNIT_ints zeros = {0};
    return number - zeros;
}

INLINE UNIT_floats UNIT_as_floats(UNIT_ints ints)
{
    union UNIT_bits bits;
    bits.ints = ints;
    return bits.floats;
}

INLINE UNIT_ints UNIT_as_ints(UNIT_floats floats)
{
    union UNIT_bits bits;
    bits.floats = floats;
    return bits.ints;
}

INLINE UNIT_ints UNIT_choose_ints(UNIT_ints mask, UNIT_ints a, UNIT_ints b)
{
    return (a & mask) | (b & ~mask);
}

INLINE UNIT_floats UNIT_choose_floats(UNIT_ints mask, UNIT_floats a, UNIT_floats b)
{
#if UNIT_LANES > 1
    return UNIT_as_floats(UNIT_choose_ints(mask, UNIT_as_ints(a), UNIT_as_ints(b)));
#else
    return mask ? a : b;
#endif
}

/* Both give b if either is a NaN. */
INLINE UNIT_floats UNIT_max_floats(UNIT_floats a, UNIT_floats b)
{
#if UNIT_IS_AVX
    __asm__("vmaxps %2, %1, %0" : "=v"(a) : "v"(a), "v"(b));
    return a;
#elif UNIT_LANES == 4 && defined __SSE__
    return __builtin_ia32_maxps(a, b);
#else
    return UNIT_choose_floats(UNIT_is(a > b), a, b);
#endif
}

INLINE UNIT_floats UNIT_min_floats(UNIT_floats a, UNIT_floats b)
{
#if UNIT_IS_AVX
    __asm__("vminps %2, %1, %0" : "=v"(a) : "v"(a), "v"(b));
    return a;
#elif UNIT_LANES == 4 && defined __SSE__
    return __builtin_ia32_minps(a, b);
#else
    return UNIT_choose_floats(UNIT_is(a < b), a, b);
#endif
}

/* A float with all its bits set is a NaN. The next turn of a loop waits less for this than for a sum. */
INLINE UNIT_floats UNIT_or_nan(UNIT_floats total, UNIT_floats x)
{
    return UNIT_as_floats(UNIT_as_ints(total) | UNIT_is(x != x));
}

INLINE UNIT_floats UNIT_copy_sign(UNIT_floats size, UNIT_floats sign)
{
    return UNIT_as_floats(UNIT_choose_ints(UNIT_ints_of(INT32_MAX), UNIT_as_ints(size), UNIT_as_ints(sign)));
}

/* C leaves the conversion of a float that is out of range undefined. */
INLINE UNIT_ints UNIT_to_ints(UNIT_floats whole)
{
    const UNIT_floats raised = UNIT_max_floats(whole, UNIT_floats_of(-0x1p31f));
    return UNIT_convert(UNIT_min_floats(raised, UNIT_floats_of(0x1.fffffep30f)), UNIT_ints);
}

INLINE UNIT_floats UNIT_square_root(UNIT_floats x)
{
#if UNIT_IS_AVX || UNIT_LANES == 4 && defined __AVX__
    __asm__("vsqrtps %1, %0" : "=v"(x) : "v"(x));
    return x;
#elif UNIT_LANES == 4 && defined __SSE__
    /* Clang has dropped the builtin for this. */
    __asm__("sqrtps %0, %0" : "+x"(x));
    return x;
#else
    for (size_t lane = 0; lane < UNIT_LANES; lane++)
        UNIT_lane(x, lane) = square_root(UNIT_lane(x, lane));
    return x;
#endif
}

/* The product of two floats is exact in a double. */
INLINE UNIT_floats UNIT_fused(UNIT_floats a, UNIT_floats b, UNIT_floats c)
{
    for (size_t lane = 0; lane < UNIT_LANES; lane++)
        UNIT_lane(c, lane) = (float)((double)UNIT_lane(a, lane) * UNIT_lane(b, lane) + UNIT_lane(c, lane));
    return c;
}

INLINE UNIT_ints UNIT_multiply_high(UNIT_ints a, UNIT_ints b)
{
    UNROLL for (size_t lane = 0; lane < UNIT_LANES; lane++)
        UNIT_lane(a, lane) = (int32_t)((int64_t)UNIT_lane(a, lane) * UNIT_lane(b, lane) >> 32);
    return a;
}

INLINE UNIT_ints UNIT_first_lanes(size_t count)
{
    UNIT_ints mask = {0};
    UNROLL for (size_t lane = 0; lane < UNIT_LANES; lane++)
        UNIT_lane(mask, lane) = -(lane < count);
    return mask;
}
