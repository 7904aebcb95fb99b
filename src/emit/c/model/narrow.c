#define BAND_VECTORS (BAND_ROWS / SPC_LANES)

/* For each lane, the one of four inputs that the low two bits of its `choices` name. */
INLINE many_floats pick(const float inputs[4], many_unsigned_ints choices)
{
    many_floats lanes = {0};
#if SPC_LANES >= 4 && !defined __clang__ && (defined __SSSE3__ || !defined __SSE2__)
    UNROLL for (size_t lane = 0; lane < SPC_LANES; lane++)
        lanes[lane] = inputs[lane % 4];
    return __builtin_shuffle(lanes, choices);
#else
    UNROLL for (size_t lane = 0; lane < SPC_LANES; lane++)
        many_lane(lanes, lane) = inputs[many_lane(choices, lane) & 3];
    return lanes;
#endif
}

/* Each of a band's rows has two weights for each pair of columns, or at 2:4 for each four. */
INLINE void add_band(many_floats sums[2][BAND_VECTORS], const struct product *product, size_t band, const f32 *x, int is_sparse)
{
    const size_t group = is_sparse ? 4 : 2, groups = (product->cols + group - 1) / group;
    const size_t words = (groups + GROUPS_PER_WORD - 1) / GROUPS_PER_WORD;
    const f32 *value = ARRAY(f32, product->values) + band * groups * 2 * BAND_ROWS;
    const i32 *word = ARRAY(i32, product->index) + (is_sparse ? band * words * BAND_ROWS : 0);
    for (size_t first = 0; first < groups; first += GROUPS_PER_WORD) {
        many_unsigned_ints choices[BAND_VECTORS];
        UNROLL for (size_t part = 0; part < BAND_VECTORS; part++) {
            choices[part] = (many_unsigned_ints)(is_sparse ? many_load_i32(word, 1, SPC_LANES) : many_ints_of(0));
            word += is_sparse ? SPC_LANES : 0;
        }
        for (size_t at = first; at < first + GROUPS_PER_WORD && at < groups; at++) {
            float inputs[4] = {0};
            UNROLL for (size_t column = 0; column < group; column++)
                if (is_sparse || at * group + column < product->cols)
                    inputs[column] = x[(at * group + column) * product->unit];
            UNROLL for (size_t slot = 0; slot < 2; slot++) {
                UNROLL for (size_t part = 0; part < BAND_VECTORS; part++, value += SPC_LANES) {
                    const many_floats lanes = is_sparse ? pick(inputs, choices[part]) : many_floats_of(inputs[slot]);
                    sums[slot][part] += many_load_f32(value, 1, SPC_LANES) * lanes;
                    choices[part] >>= 2;
                }
            }
        }
    }
}

/* A product with so few positions that its vectors run along the outputs. */
ROUTINE void narrow(const struct product *product, const f32 *x, f32 *y, const f32 *addend, int is_sparse)
{
    const ptrdiff_t stride = (ptrdiff_t)product->y_stride;
    for (size_t first = 0; first < product->rows; first += BAND_ROWS) {
        for (size_t position = 0; position < product->width; position++) {
            many_floats sums[2][BAND_VECTORS];
            UNROLL for (size_t part = 0; part < BAND_VECTORS; part++)
                sums[0][part] = sums[1][part] = many_floats_of(0);
            if (is_sparse)
                add_band(sums, product, first / BAND_ROWS, x + position, 1);
            else
                add_band(sums, product, first / BAND_ROWS, x + position, 0);
            UNROLL for (size_t part = 0; part < BAND_VECTORS; part++) {
                const size_t row = first + part * SPC_LANES, at = row * product->y_stride + position;
                if (row < product->rows) {
                    const size_t count = product->rows - row < SPC_LANES ? product->rows - row : SPC_LANES;
                    many_floats total = sums[0][part] + sums[1][part];
                    total += many_load_f32(ARRAY(f32, product->bias) + row, 1, count);
                    if (addend)
                        total += many_load_f32(addend + at, stride, count);
                    many_store_f32(y + at, stride, count, bounded(total, product));
                }
            }
        }
    }
}
