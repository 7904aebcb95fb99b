/* Products of bytes. Each lane of x and of w is a word of four: x's have no sign, and w's have one. */
#if SPC_LANES > 1 && (defined __AVX512VNNI__ && defined __AVX512VL__ || defined __AVXVNNI__ && SPC_LANES <= 8)
INLINE many_ints dot(many_ints sums, many_ints x, many_ints w)
{
#ifdef __AVX512VNNI__
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(x), "v"(w));
#else
    __asm__("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(x), "x"(w));
#endif
    return sums;
}
#elif SPC_LANES == 4 && defined __aarch64__ && defined __ARM_FEATURE_MATMUL_INT8
INLINE many_ints dot(many_ints sums, many_ints x, many_ints w)
{
    __asm__("usdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(x), "w"(w));
    return sums;
}
#elif SPC_LANES == 4 && defined __aarch64__ && defined __ARM_FEATURE_DOTPROD
/* With its top bits flipped, x is signed and 128 less. What that loses is the same for all the vectors of a row. */
INLINE many_ints dot(many_ints sums, many_ints x, many_ints w)
{
    const many_ints tops = many_ints_of(-0x7F7F7F80);
    many_ints lost = {0};
    __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(lost) : "w"(tops), "w"(w));
    __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(x ^ tops), "w"(w));
    return (many_ints)((many_unsigned_ints)sums - (many_unsigned_ints)lost);
}
#elif SPC_LANES == 4 && defined __SSE2__ || SPC_LANES == 8 && defined __AVX2__ || SPC_LANES == 16 && defined __AVX512BW__
typedef int16_t halves __attribute__((vector_size(4 * SPC_LANES)));
typedef uint16_t unsigned_halves __attribute__((vector_size(4 * SPC_LANES)));

INLINE many_unsigned_ints pair_sums(halves a, halves b)
{
#ifdef __AVX__
    __asm__("vpmaddwd %2, %1, %0" : "=v"(a) : "v"(a), "v"(b));
#else
    __asm__("pmaddwd %1, %0" : "+x"(a) : "x"(b));
#endif
    return (many_unsigned_ints)a;
}

/* The instruction for pairs of bytes saturates, so these are widened first. */
INLINE many_ints dot(many_ints sums, many_ints x, many_ints w)
{
    const many_unsigned_ints low = pair_sums((halves)x & 0xFF, (halves)((unsigned_halves)w << 8) >> 8);
    const many_unsigned_ints high = pair_sums((halves)((unsigned_halves)x >> 8), (halves)w >> 8);
    return (many_ints)((many_unsigned_ints)sums + low + high);
}

#ifdef __AVX__
#define HAS_MILD_DOT
INLINE many_ints mild_dot(many_ints sums, many_ints x, many_ints w)
{
    halves pairs;
    __asm__("vpmaddubsw %2, %1, %0" : "=v"(pairs) : "v"(x), "v"(w));
    return (many_ints)((many_unsigned_ints)sums + pair_sums(pairs, (halves)many_ints_of(0x10001)));
}
#endif
#else
INLINE many_ints dot(many_ints sums, many_ints x, many_ints w)
{
    many_unsigned_ints total = (many_unsigned_ints)sums;
    UNROLL for (int shift = 0; shift < 32; shift += 8) {
        const many_ints level = (((w >> shift) & 0xFF) ^ 0x80) - 0x80;
        total += (many_unsigned_ints)(((x >> shift) & 0xFF) * level);
    }
    return (many_ints)total;
}
#endif

/* A wide product's weights are mild: no pair of them can take a sum past 16 bits. */
#ifndef HAS_MILD_DOT
#define mild_dot dot
#endif

#if SPC_LANES == 16 || defined __aarch64__
#define BYTE_VECTORS 4
#else
#define BYTE_VECTORS 2
#endif

/* One panel, whose cells lie between two bounds, at `vectors` whole vectors of positions. */
INLINE void byte_panel(const struct product *product, const u32 *bounds, const i32 *x, i32 *y, size_t vectors)
{
    const u32 *places = ARRAY(u32, product->index);
    const i32 *weights = ARRAY(i32, product->values) + bounds[0] * (size_t)BYTE_ROWS;
    many_ints sums[BYTE_ROWS][BYTE_VECTORS];
    UNROLL for (size_t row = 0; row < BYTE_ROWS; row++) {
        UNROLL for (size_t part = 0; part < vectors; part++) {
            const i32 *own = y + row * product->y_stride + part * SPC_LANES;
            sums[row][part] = product->is_first ? many_ints_of(0) : many_load_i32(own, 1, SPC_LANES);
        }
    }
    for (size_t cell = bounds[0], end = bounds[1]; cell < end; cell++, weights += BYTE_ROWS) {
        many_ints inputs[BYTE_VECTORS];
        UNROLL for (size_t part = 0; part < vectors; part++)
            inputs[part] = many_load_i32(x + places[cell] + part * SPC_LANES, 1, SPC_LANES);
        UNROLL for (size_t row = 0; row < BYTE_ROWS; row++) {
            UNROLL for (size_t part = 0; part < vectors; part++)
                sums[row][part] = mild_dot(sums[row][part], inputs[part], many_ints_of(weights[row]));
        }
    }
    UNROLL for (size_t row = 0; row < BYTE_ROWS; row++) {
        UNROLL for (size_t part = 0; part < vectors; part++)
            many_store_i32(y + row * product->y_stride + part * SPC_LANES, 1, SPC_LANES, sums[row][part]);
    }
}

/* Vectors run along the positions. */
ROUTINE MAY_BE_UNUSED void wide_bytes(const struct product *product, const i32 *x, i32 *y)
{
    for (size_t first = 0; first < product->rows; first += BYTE_ROWS) {
        const u32 *bounds = ARRAY(u32, product->runs) + first / BYTE_ROWS;
        for (size_t line = 0; line < product->lines; line++) {
            const i32 *from = x + line * product->x_line_stride;
            i32 *to = y + first * product->y_stride + line * product->y_line_stride;
            size_t done = 0;
            for (; done + (BYTE_VECTORS - 1) * SPC_LANES < product->width; done += BYTE_VECTORS * SPC_LANES)
                byte_panel(product, bounds, from + done, to + done, BYTE_VECTORS);
            for (; BYTE_VECTORS > 2 && done + SPC_LANES < product->width; done += 2 * SPC_LANES)
                byte_panel(product, bounds, from + done, to + done, 2);
            if (done < product->width)
                byte_panel(product, bounds, from + done, to + done, 1);
        }
    }
}

/* Vectors run along the outputs. Four cells at a time have sums of their own, so that none waits for another. */
ROUTINE MAY_BE_UNUSED void narrow_bytes(const struct product *product, const i32 *x, i32 *y)
{
    enum { CHAINS = 4 };
    const u32 *places = ARRAY(u32, product->index);
    for (size_t first = 0; first < product->rows; first += SPC_LANES) {
        const i32 *weights = ARRAY(i32, product->values) + first / BAND_ROWS * BAND_ROWS * product->cols + first % BAND_ROWS;
        for (size_t position = 0; position < product->width; position++) {
            many_ints sums[CHAINS];
            many_unsigned_ints total = {0};
            UNROLL for (size_t chain = 0; chain < CHAINS; chain++)
                sums[chain] = many_ints_of(0);
            for (size_t cell = 0; cell < product->cols; cell += CHAINS) {
                UNROLL for (size_t chain = 0; chain < CHAINS; chain++) {
                    const many_ints inputs = many_ints_of(x[places[cell + chain] + position]);
                    sums[chain] = dot(sums[chain], inputs, many_load_i32(weights + (cell + chain) * BAND_ROWS, 1, SPC_LANES));
                }
            }
            UNROLL for (size_t chain = 0; chain < CHAINS; chain++)
                total += (many_unsigned_ints)sums[chain];
            many_store_i32(y + first * product->y_stride + position, (ptrdiff_t)product->y_stride, SPC_LANES, (many_ints)total);
        }
    }
}
