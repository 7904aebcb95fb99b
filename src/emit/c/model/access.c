/* Whole vectors of narrow integers. GCC would convert them a lane at a time. */
#if UNIT_IS_AVX
#define UNIT_WIDEN(lanes, stored, instruction) __asm__(instruction " %1, %0" : "=v"(lanes) : "m"(stored))
#else
#define UNIT_WIDEN(lanes, stored, instruction) (lanes) = UNIT_convert(stored, UNIT_ints)
#endif
#define UNIT_COPY(lanes, stored, instruction) (lanes) = (stored)

/* It would do the same when it makes bytes, unless it makes halves first. */
#if UNIT_IS_AVX && UNIT_LANES == 8
typedef int16_t UNIT_halves UNIT_OF(int16_t);
#define UNIT_NARROW(lanes, type) UNIT_convert(UNIT_convert(lanes, UNIT_halves), type)
#else
#define UNIT_NARROW UNIT_convert
#endif

/* Of two vectors that overlap by one lane, every other lane. */
#if UNIT_LANES > 1 && !defined __clang__
#define UNIT_HAS_SHUFFLE 1
#define UNIT_evens(first, second) __builtin_shuffle(first, second, UNIT_even_lanes())
INLINE UNIT_ints UNIT_even_lanes(void)
{
    UNIT_ints lanes = {0};
    UNROLL for (int lane = 0; lane < UNIT_LANES; lane++)
        lanes[lane] = 2 * lane + (2 * lane >= UNIT_LANES);
    return lanes;
}
#else
#define UNIT_HAS_SHUFFLE 0
#define UNIT_evens(first, second) (first)
#endif

/* Loads and stores of the first `count` lanes, whose elements lie `stride` apart. */
#define UNIT_ACCESS(name, type, kind, number, convert, instruction)                                 \
    typedef type UNIT_stored_##name UNIT_OF(type) UNIT_ANYWHERE;                                    \
    INLINE UNIT_##kind UNIT_whole_##name(const name *from)                                          \
    {                                                                                               \
        UNIT_##kind lanes;                                                                          \
        convert(lanes, *(const UNIT_stored_##name *)(const void *)from, instruction);               \
        return lanes;                                                                               \
    }                                                                                               \
    INLINE UNIT_##kind UNIT_load_##name(const name *from, ptrdiff_t stride, size_t count)           \
    {                                                                                               \
        UNIT_##kind lanes = {0};                                                                    \
        if (stride == 0 || UNIT_LANES == 1)                                                         \
            return UNIT_##kind##_of((number)*from);                                                 \
        if (stride == 1 && count == UNIT_LANES)                                                     \
            return UNIT_whole_##name(from);                                                         \
        if (stride == 2 && count == UNIT_LANES && UNIT_HAS_SHUFFLE)                                 \
            return UNIT_evens(UNIT_whole_##name(from), UNIT_whole_##name(from + UNIT_LANES - 1));   \
        UNROLL for (size_t lane = 0; lane < UNIT_LANES; lane++)                                     \
            if (lane < count)                                                                       \
                UNIT_lane(lanes, lane) = (number)from[(ptrdiff_t)lane * stride];                    \
        return lanes;                                                                               \
    }                                                                                               \
    INLINE void UNIT_store_##name(name *to, ptrdiff_t stride, size_t count, UNIT_##kind lanes)      \
    {                                                                                               \
        if (UNIT_LANES > 1 && stride == 1 && count == UNIT_LANES) {                                 \
            *(UNIT_stored_##name *)(void *)to = sizeof(type) == 1                                   \
                ? UNIT_NARROW(lanes, UNIT_stored_##name) : UNIT_convert(lanes, UNIT_stored_##name); \
            return;                                                                                 \
        }                                                                                           \
        UNROLL for (size_t lane = 0; lane < UNIT_LANES; lane++)                                     \
            if (lane < count)                                                                       \
                to[(ptrdiff_t)lane * stride] = (type)UNIT_lane(lanes, lane);                        \
    }

UNIT_ACCESS(f32, float, floats, float, UNIT_COPY, "")
UNIT_ACCESS(i32, int32_t, ints, int32_t, UNIT_COPY, "")
UNIT_ACCESS(i16, int16_t, ints, int32_t, UNIT_WIDEN, "vpmovsxwd")
UNIT_ACCESS(u16, uint16_t, ints, int32_t, UNIT_WIDEN, "vpmovzxwd")
UNIT_ACCESS(i8, int8_t, ints, int32_t, UNIT_WIDEN, "vpmovsxbd")
UNIT_ACCESS(u8, uint8_t, ints, int32_t, UNIT_WIDEN, "vpmovzxbd")

/* The products of 16-bit inputs and one such weight, where `mask` is set. It may read the weight after that one. */
INLINE UNIT_ints UNIT_tap(const i16 *inputs, const i16 *weight, UNIT_ints mask)
{
#if UNIT_IS_AVX
    typedef int32_t MAY_ALIAS __attribute__((aligned(2))) pair;
    UNIT_ints lanes = UNIT_whole_u16((const u16 *)inputs) & mask;
    __asm__("vpmaddwd %2, %1, %0" : "=v"(lanes) : "v"(lanes), "v"(UNIT_ints_of(*(const pair *)(const void *)weight)));
    return lanes;
#else
    return (UNIT_load_i16(inputs, 1, UNIT_LANES) & mask) * UNIT_ints_of(*weight);
#endif
}
