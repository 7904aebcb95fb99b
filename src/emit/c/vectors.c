#if IS_INTEGER
typedef uint32_t number; /* Unsigned, so that a sum may wrap. */
#define ZERO_POINT_PARAMETER , int32_t x_zero_point
#define ZERO_POINT ((number)x_zero_point)
#else
typedef input number;
#define ZERO_POINT_PARAMETER
#define ZERO_POINT 0
#endif

#if SPC_LANES > 1
typedef number vector __attribute__((vector_size(4 * SPC_LANES), may_alias));
typedef number unaligned __attribute__((vector_size(4 * SPC_LANES), may_alias, aligned(4)));
#define LANE(lanes, lane) (lanes)[lane]
#else
typedef number vector;
typedef number unaligned;
#define LANE(lanes, lane) (lanes)
#endif

/* What a call does besides the product. */
struct extras {
    number zero_point;
    const float *bias;
    int clamps;
    float low, high;
};

INLINE size_t least(size_t a, size_t b)
{
    return a < b ? a : b;
}

/* A loop that stores a zero which the compiler can see becomes a call of memset. */
INLINE number opaque_zero(void)
{
    volatile number zero = 0;
    return zero;
}

INLINE number widen(weight stored)
{
#if IS_F16 || IS_BF16
    union {
        uint32_t bits;
        float value;
    } wide;
    wide.bits = (uint32_t)stored << 16;
    if (IS_BF16)
        return wide.value;
    wide.bits = (wide.bits & 0x80000000u) | (wide.bits & 0x7FFFFFFFu) >> 3;
    return wide.value * 0x1p112f;
#else
    return (number)stored;
#endif
}

INLINE void load_weights(vector *lanes, const weight *from)
{
#if SPC_LANES == 1
    *lanes = widen(*from);
#else
    typedef weight stored __attribute__((vector_size(sizeof(weight) * LANES), may_alias, aligned(1)));
#if IS_F16 || IS_BF16
    typedef uint32_t words __attribute__((vector_size(4 * SPC_LANES)));
    const words bits = __builtin_convertvector(*(const stored *)(const void *)from, words) << 16;
    *lanes = (vector)bits;
    if (IS_F16)
        *lanes = (vector)((bits & 0x80000000u) | (bits & 0x7FFFFFFFu) >> 3) * 0x1p112f;
#else
    *lanes = __builtin_convertvector(*(const stored *)(const void *)from, vector);
#endif
#endif
}

INLINE number load_one(const input *from, number zero_point)
{
    return IS_INTEGER ? (number)*from - zero_point : (number)*from;
}

/* Sets each lane from the inputs that lie `step` apart. */
INLINE void load(vector *lanes, const input *from, size_t step, number zero_point)
{
    vector loaded = {0};
    if (!IS_INTEGER && step == 1) {
        loaded = *(const unaligned *)(const void *)from;
    } else {
        UNROLL for (size_t lane = 0; lane < LANES; lane++)
            LANE(loaded, lane) = load_one(from + lane * step, zero_point);
    }
    *lanes = loaded;
}

/* Copies one column of x, whose inputs lie `step` apart. */
INLINE void stage_column(number *staged, const input *from, size_t step, number zero_point)
{
    size_t col = 0;
    for (; step == 1 && col + LANES <= COLS; col += LANES)
        load((vector *)(void *)(staged + col), from + col, 1, zero_point);
    for (; col != COLS; col++)
        staged[col] = load_one(from + col * step, zero_point);
}

INLINE number clamp(number sum, const struct extras *extras)
{
#if IS_FUSED
    if (extras->clamps) {
        sum = sum > extras->low ? sum : extras->low;
        sum = sum < extras->high ? sum : extras->high;
    }
#endif
    (void)extras;
    return sum;
}

INLINE void store(output *to, const vector *sums, const struct extras *extras)
{
    vector lanes = *sums;
#if IS_FUSED && SPC_LANES > 1
    if (extras->clamps) {
        typedef int32_t mask __attribute__((vector_size(4 * SPC_LANES)));
        const vector zeros = {0}, low = extras->low - zeros, high = extras->high - zeros;
        mask inside = lanes > low;
        lanes = (vector)(((mask)lanes & inside) | ((mask)low & ~inside));
        inside = lanes < high;
        lanes = (vector)(((mask)lanes & inside) | ((mask)high & ~inside));
    }
#else
    LANE(lanes, 0) = clamp(LANE(lanes, 0), extras);
#endif
    *(unaligned *)(void *)to = lanes;
}
