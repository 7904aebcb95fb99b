/* A model that has no floats may be built with any of these options. */
#ifndef IS_INTEGER_ALONE
/* Rounding, exp and their like depend on each step giving the nearest float. */
#if defined __FAST_MATH__ || defined __ASSOCIATIVE_MATH__ || (defined __FINITE_MATH_ONLY__ && __FINITE_MATH_ONLY__)
#error "Compile this file without -ffast-math, which would change its results."
#elif defined __RECIPROCAL_MATH__ || defined __NO_SIGNED_ZEROS__
#error "Compile this file without -freciprocal-math and -fno-signed-zeros, which would change its results."
#endif
/* Clang defines no macro for most such options, but it can turn them off. Not every target has the last pragma. */
#ifdef __clang__
#pragma clang diagnostic push
#pragma clang diagnostic ignored "-Wignored-pragmas"
#if __has_warning("-Wnan-infinity-disabled")
/* No pragma undoes -fno-honor-nans or -fno-honor-infinities, so this function stops such a build. */
#pragma clang diagnostic error "-Wnan-infinity-disabled"
INLINE int needs_nans_and_infinities(float x)
{
    return __builtin_isnan(x) || __builtin_isinf(x);
}
#endif
#pragma clang fp reassociate(off)
#if __clang_major__ >= 18
#pragma clang fp reciprocal(off)
#endif
#pragma float_control(precise, on)
#pragma clang diagnostic pop
#endif
#if defined __FLT_EVAL_METHOD__ && __FLT_EVAL_METHOD__ == 2
#error "Compile this file with -msse2 -mfpmath=sse. The x87 unit would change its results."
#endif
#endif
#if defined __BYTE_ORDER__ && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The model's constants are little-endian."
#endif

#ifdef __GNUC__
#define MAY_ALIAS __attribute__((may_alias))
#define MAY_BE_UNUSED __attribute__((unused))
#else
#define MAY_ALIAS
#define MAY_BE_UNUSED
#endif

/* The arena holds each of these types in turn. */
typedef float MAY_ALIAS f32;
typedef int8_t i8;
typedef uint8_t u8;
typedef int16_t MAY_ALIAS i16;
typedef uint16_t MAY_ALIAS u16;
typedef int32_t MAY_ALIAS i32;
typedef uint32_t MAY_ALIAS u32;
typedef int64_t MAY_ALIAS i64;
typedef uint64_t MAY_ALIAS u64;

/* Only loops of one lane have 64-bit integers. */
typedef int64_t one_longs;
typedef uint64_t one_unsigned_longs;
#define one_longs_of(number) ((one_longs)(number))
#define one_choose_longs(mask, a, b) ((mask) ? (a) : (b))
#define one_LANES 1
#define many_LANES SPC_LANES

INLINE one_longs one_to_longs(float whole)
{
    return whole >= -0x1p63f && whole < 0x1p63f ? (one_longs)whole : INT64_MAX;
}

/* Newton's steps from an estimate with half the exponent. The compiler's own may call libm. */
INLINE float square_root(float x)
{
    union {
        double number;
        uint64_t bits;
    } root;
    if (!(x > 0 && x <= 0x1.fffffep127f))
        return x < 0 ? (x - x) / (x - x) : x;
    root.number = x;
    root.bits = (root.bits >> 1) + ((uint64_t)0x1FF8 << 48);
    for (int step = 0; step < 4; step++)
        root.number = 0.5 * (root.number + x / root.number);
    return (float)root.number;
}
