/* Adds the next run of columns, which one subset of the panel's rows uses. A row of x is `width` UNITs. */
INLINE void add_run_of_UNITs(UNIT sums[PANEL_ROWS][VECTORS], const UNIT *x, size_t width, struct cursor *at, int subset)
{
    for (const column_number *end = at->column + *at->run++; at->column != end; at->column++) {
        const UNIT *row = x + *at->column * width;
        number weights[PANEL_ROWS];
        UNROLL for (int place = 0; place < PANEL_ROWS; place++)
            weights[place] = subset >> place & 1 ? widen(*at->value++) : 0;
        UNROLL for (size_t part = 0; part < width; part++) {
            UNROLL for (int place = 0; place < PANEL_ROWS; place++)
                if (subset >> place & 1)
                    sums[place][part] += weights[place] * row[part];
        }
    }
}

/* y = W x, a block of K at a time so that x stays in cache. Both have rows of `width` UNITs. */
INLINE void multiply_UNITs(const UNIT *x, UNIT *y, size_t width)
{
    const UNIT nothing = {0}, zero = nothing + opaque_zero();
    struct cursor at = {values, columns, runs};
    size_t panel = 0;
    for (size_t block = 0; block != BLOCKS; block++) {
        for (size_t end = panel + (ROWS + PANEL_ROWS - 1) / PANEL_ROWS * PANEL_ROWS; panel != end; panel += PANEL_ROWS) {
            UNIT sums[PANEL_ROWS][VECTORS];
            UNROLL for (size_t place = 0; place < PANEL_ROWS; place++) {
                UNROLL for (size_t part = 0; part < width; part++)
                    sums[place][part] = block ? y[rows[panel + place] * width + part] : zero;
            }
#define RUN(subset) add_run_of_UNITs(sums, x + block * BLOCK_COLS * width, width, &at, subset)
            EACH_SUBSET(RUN);
#undef RUN
            UNROLL for (size_t place = 0; place < PANEL_ROWS; place++) {
                UNROLL for (size_t part = 0; part < width; part++)
                    y[rows[panel + place] * width + part] = sums[place][part];
            }
        }
    }
}
