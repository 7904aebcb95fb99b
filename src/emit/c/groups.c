/* The inner loop of a product whose vectors run along the outputs. Each of a band's rows has two weights for each pair
 * of columns, or at 2:4 for each four. Then a word has the choices of eight groups.
 */
#define BAND_VECTORS (BAND_ROWS / SPC_LANES)
#define GROUPS_PER_WORD 8

#if SPC_LANES > 1
typedef uint32_t choice_lanes __attribute__((vector_size(4 * SPC_LANES), may_alias, aligned(4)));
#else
typedef uint32_t choice_lanes;
#endif

/* For each lane, the one of four inputs that the low two bits of its choices name. */
INLINE void pick(vector *picked, const number *inputs, const choice_lanes *choices)
{
    vector lanes = {0};
#if SPC_LANES == 16 && defined __AVX512F__ || SPC_LANES == 8 && defined __AVX__
    typedef number four __attribute__((vector_size(16), may_alias, aligned(4)));
#if SPC_LANES == 16
    __asm__("vbroadcastf32x4 %1, %0" : "=v"(lanes) : "m"(*(const four *)(const void *)inputs));
#else
    __asm__("vbroadcastf128 %1, %0" : "=x"(lanes) : "m"(*(const four *)(const void *)inputs));
#endif
    __asm__("vpermilps %2, %1, %0" : "=v"(*picked) : "v"(lanes), "v"(*choices));
#elif SPC_LANES == 4 && !defined __clang__ && (defined __SSSE3__ || !defined __SSE2__)
    lanes = *(const unaligned *)(const void *)inputs;
    *picked = __builtin_shuffle(lanes, *choices);
#else
    UNROLL for (size_t lane = 0; lane < SPC_LANES; lane++)
        LANE(lanes, lane) = inputs[LANE(*choices, lane) & 3];
    *picked = lanes;
#endif
}

INLINE void add_groups(vector sums[2][BAND_VECTORS], const weight *value, const uint32_t *word, const number *inputs,
    size_t groups, int is_sparse)
{
    const choice_lanes none = {0};
    const vector zeros = {0};
    choice_lanes choices[BAND_VECTORS];
    UNROLL for (size_t part = 0; part < BAND_VECTORS; part++)
        choices[part] = is_sparse ? *(const choice_lanes *)(const void *)(word + part * SPC_LANES) : none;
    for (size_t group = 0; group < groups; group++, inputs += is_sparse ? 4 : 2) {
        UNROLL for (size_t slot = 0; slot < 2; slot++) {
            UNROLL for (size_t part = 0; part < BAND_VECTORS; part++, value += SPC_LANES) {
                vector lanes = zeros, weights;
                if (is_sparse)
                    pick(&lanes, inputs, &choices[part]);
                load_weights(&weights, value);
                sums[slot][part] += is_sparse ? weights * lanes : weights * inputs[slot];
                choices[part] >>= 2;
            }
        }
    }
}

/* The products of one band's rows with the inputs that lie `unit` apart. */
INLINE void sum_band(vector totals[BAND_VECTORS], const weight *bands, const uint32_t *words, size_t band, size_t cols,
    const number *x, size_t unit, int is_sparse)
{
    const size_t width = is_sparse ? 4 : 2, span = GROUPS_PER_WORD * width, groups = (cols + width - 1) / width;
    const weight *value = bands + band * groups * 2 * BAND_ROWS;
    const vector zeros = {0};
    size_t word = band * ((cols + span - 1) / span), first = 0;
    vector sums[2][BAND_VECTORS];
    UNROLL for (size_t part = 0; part < BAND_VECTORS; part++)
        sums[0][part] = sums[1][part] = zeros;
    for (; unit == 1 && first + span <= cols; first += span, value += GROUPS_PER_WORD * 2 * BAND_ROWS, word++)
        add_groups(sums, value, is_sparse ? words + word * BAND_ROWS : NULL, x + first, GROUPS_PER_WORD, is_sparse);
    for (; first < cols; first += span, word++) {
        const size_t count = cols - first < span ? groups - first / width : GROUPS_PER_WORD;
        number inputs[4 * GROUPS_PER_WORD];
        for (size_t at = 0; at < span; at++)
            inputs[at] = first + at < cols ? x[(first + at) * unit] : 0;
        add_groups(sums, value, is_sparse ? words + word * BAND_ROWS : NULL, inputs, count, is_sparse);
        value += count * 2 * BAND_ROWS;
    }
    UNROLL for (size_t part = 0; part < BAND_VECTORS; part++)
        totals[part] = sums[0][part] + sums[1][part];
}
