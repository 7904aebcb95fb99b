/* The product, one column of x at a time. The workspace holds a band's sums, and then that column. */
static void product(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace, const struct extras *given)
{
    const struct extras extras = *given;
    vector *totals = (vector *)workspace;
    number *staged = (number *)workspace + BAND_ROWS;
    for (size_t at = 0; at < n; at++) {
        const input *from = x + at * (IS_KN ? 1 : ldx);
        const size_t step = IS_KN ? ldx : 1;
        size_t col = 0;
        for (; step == 1 && col + SPC_LANES <= COLS; col += SPC_LANES)
            load((vector *)(void *)(staged + col), from + col, 1, extras.zero_point);
        for (; col < COLS; col++)
            staged[col] = load_one(from + col * step, extras.zero_point);
        for (size_t first = 0; first < ROWS; first += BAND_ROWS) {
            sum_band(totals, values, CHOICES, first / BAND_ROWS, COLS, staged, 1, IS_SPARSE);
            for (size_t row = first; row < least(first + BAND_ROWS, ROWS); row++) {
                const number sum = ((const number *)workspace)[row - first] + (extras.bias ? (number)extras.bias[row] : 0);
                y[IS_KN ? row * ldy + at : at * ldy + row] = (output)clamp(sum, &extras);
            }
        }
    }
}

size_t ENTRY(_workspace)(size_t n)
{
    return n ? (sizeof(number) * (BAND_ROWS + COLS) + 63) / 64 * 64 : 0;
}
