/* The product by groups, one column of x at a time. A part's workspace holds a band's sums, and then that column. */
#define PART_BYTES ((sizeof(number) * (BAND_ROWS + COLS) + 63) / 64 * 64)

static void product(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace, const struct extras *given,
    struct parts parts)
{
    const struct extras extras = *given;
    const size_t bands = (ROWS + BAND_ROWS - 1) / BAND_ROWS;
    for (size_t at = 0; at < n; at++) {
        number *totals = (number *)workspace + parts.first * (PART_BYTES / sizeof(number)), *staged = totals + BAND_ROWS;
        stage_column(staged, x + at * (IS_KN ? 1 : ldx), IS_KN ? ldx : 1, extras.zero_point);
        for (size_t band = share(bands, parts.first); band != share(bands, parts.end); band++) {
            const size_t first = band * BAND_ROWS;
            sum_band((vector *)(void *)totals, values, CHOICES, band, COLS, staged, 1, IS_SPARSE);
            for (size_t row = first; row < least(first + BAND_ROWS, ROWS); row++) {
                const number sum = totals[row - first] + (extras.bias ? (number)extras.bias[row] : 0);
                y[IS_KN ? row * ldy + at : at * ldy + row] = (output)clamp(sum, &extras);
            }
        }
    }
}

size_t ENTRY(_workspace)(size_t n)
{
    return n ? CORES * PART_BYTES : 0;
}
