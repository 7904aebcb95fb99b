/* The inner loop of a product whose vectors run along n. A bundle is one column of each of up to three runs, which
 * between them give each row of the panel one weight.
 */
struct cursor_SUFFIX {
    const weight *value;
    const COLUMN *column;
    const RUN *run;
};

/* Column c's row of x starts at c times `unit`. Its vectors follow each other, but the last is at `x_last`. */
INLINE void add_bundles_SUFFIX(SUM sums[PANEL_ROWS][VECTORS], size_t vectors, const number *x, const number *x_last,
    size_t unit, struct cursor_SUFFIX *at, int first, int second, int third)
{
    const int subsets[3] = {first, second, third};
    const size_t count = *at->run, members = third ? 3 : second ? 2 : 1;
    const weight *values_of[3];
    UNROLL for (size_t member = 0; member < members; member++) {
        values_of[member] = at->value;
        at->value += count * ROWS_IN(subsets[member]);
    }
    for (size_t turn = 0; turn != count; turn++) {
        UNROLL for (size_t member = 0; member < members; member++) {
            const int subset = subsets[member];
            const size_t start = (at->column + member * count)[turn] * unit;
            const weight *value = values_of[member] + turn * ROWS_IN(subset);
            number weights[PANEL_ROWS];
            UNROLL for (int place = 0; place < PANEL_ROWS; place++)
                weights[place] = subset >> place & 1 ? widen(*value++) : 0;
            UNROLL for (size_t part = 0; part < vectors; part++) {
                const number *from = part + 1 < vectors ? x + start + part * (sizeof(SUM) / sizeof(number)) : x_last + start;
                SUM inputs = *(const LOADED *)(const void *)from;
                if (ROWS_IN(subset) > 1)
                    KEEP_IN_REGISTER(inputs);
                UNROLL for (int place = 0; place < PANEL_ROWS; place++)
                    if (subset >> place & 1)
                        sums[place][part] += weights[place] * inputs;
            }
        }
    }
    at->column += members * count;
    at->run += members;
}

INLINE void add_panel_SUFFIX(SUM sums[PANEL_ROWS][VECTORS], size_t vectors, const number *x, const number *x_last,
    size_t unit, struct cursor_SUFFIX *at)
{
    add_bundles_SUFFIX(sums, vectors, x, x_last, unit, at, 7, 0, 0);
    add_bundles_SUFFIX(sums, vectors, x, x_last, unit, at, 1, 6, 0);
    add_bundles_SUFFIX(sums, vectors, x, x_last, unit, at, 2, 5, 0);
    add_bundles_SUFFIX(sums, vectors, x, x_last, unit, at, 4, 3, 0);
    add_bundles_SUFFIX(sums, vectors, x, x_last, unit, at, 1, 2, 4);
    add_bundles_SUFFIX(sums, vectors, x, x_last, unit, at, 3, 0, 0);
    add_bundles_SUFFIX(sums, vectors, x, x_last, unit, at, 1, 2, 0);
    add_bundles_SUFFIX(sums, vectors, x, x_last, unit, at, 1, 0, 0);
}
