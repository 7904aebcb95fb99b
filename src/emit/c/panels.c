/* y = W x, a block of K at a time so that x stays in cache. Both have rows of `width` SUMs. */
INLINE void multiply_SUFFIX(const number *x, SUM *y, size_t width, struct parts parts)
{
    const SUM nothing = {0}, zero = nothing + opaque_zero();
    const size_t lanes = sizeof(SUM) / sizeof(number), unit = width * lanes;
    for (size_t block = 0; block != BLOCKS; block++) {
        const struct part_start *start = part_starts + block * CORES + parts.first;
        const size_t end = part_starts[block * CORES + parts.end].row;
        struct cursor_SUFFIX at = {values + start->value, columns + start->index, runs + start->run};
        const number *from = x + block * BLOCK_COLS * unit;
        const struct strip_SUFFIX strip = {from, unit, width, unit - lanes, AHEAD, columns + INDEX_LENGTH};
        for (size_t panel = start->row; panel != end; panel += HEIGHT) {
            SUM sums[PANEL_ROWS][VECTORS];
            UNROLL for (size_t place = 0; place < HEIGHT; place++) {
                UNROLL for (size_t part = 0; part < width; part++)
                    sums[place][part] = block ? y[rows[panel + place] * width + part] : zero;
            }
            if (HEIGHT == 2)
                add_pair_SUFFIX(sums[0], sums[1], strip, &at);
            else
                add_panel_SUFFIX(sums, width, from, from + unit - lanes, unit, &at);
            UNROLL for (size_t place = 0; place < HEIGHT; place++) {
                UNROLL for (size_t part = 0; part < width; part++)
                    y[rows[panel + place] * width + part] = sums[place][part];
            }
        }
    }
}
