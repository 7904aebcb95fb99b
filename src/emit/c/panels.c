/* y = W x, a block of K at a time so that x stays in cache. Both have rows of `width` SUMs. */
INLINE void multiply_SUFFIX(const number *x, SUM *y, size_t width)
{
    const SUM nothing = {0}, zero = nothing + opaque_zero();
    const size_t lanes = sizeof(SUM) / sizeof(number), unit = width * lanes;
    struct cursor_SUFFIX at = {values, columns, runs};
    size_t panel = 0;
    for (size_t block = 0; block != BLOCKS; block++) {
        const number *from = x + block * BLOCK_COLS * unit;
        for (size_t end = panel + (ROWS + PANEL_ROWS - 1) / PANEL_ROWS * PANEL_ROWS; panel != end; panel += PANEL_ROWS) {
            SUM sums[PANEL_ROWS][VECTORS];
            UNROLL for (size_t place = 0; place < PANEL_ROWS; place++) {
                UNROLL for (size_t part = 0; part < width; part++)
                    sums[place][part] = block ? y[rows[panel + place] * width + part] : zero;
            }
            add_panel_SUFFIX(sums, width, from, from + unit - lanes, unit, &at);
            UNROLL for (size_t place = 0; place < PANEL_ROWS; place++) {
                UNROLL for (size_t part = 0; part < width; part++)
                    y[rows[panel + place] * width + part] = sums[place][part];
            }
        }
    }
}
