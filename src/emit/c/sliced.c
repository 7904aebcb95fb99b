/* The product by slices, one column of x at a time. A part has room in the workspace for that column. */
#define PART_BYTES ((sizeof(number) * COLS + 63) / 64 * 64)

static void product(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace, const struct extras *extras,
    struct parts parts)
{
    const struct part_start *start = part_starts + parts.first;
    const struct slice_cursor first = {values + start->value, columns + start->index};
    const uint32_t *run = runs + start->run, *end = runs + part_starts[parts.end].run;
    const size_t x_step = IS_KN ? ldx : 1, y_step = IS_KN ? ldy : 1;
    for (size_t at = 0; at < n; at++) {
        const input *from = x + at * (IS_KN ? 1 : ldx);
        const number *column = (const number *)(const void *)from;
        output *to = y + at * (IS_KN ? 1 : ldy);
        if (IS_INTEGER || x_step != 1) {
            number *staged = (number *)workspace + parts.first * (PART_BYTES / sizeof(number));
            stage_column(staged, from, x_step, extras->zero_point);
            column = staged;
        }
        /* The usual call gets loops of its own, in which a sum is only stored. */
        if (y_step == 1 && !(IS_FUSED && extras->clamps)) {
            const struct outputs plain = {to, 1, {0, NULL, 0, 0, 0}};
            multiply_slices(&plain, column, first, run, end);
        } else {
            const struct outputs outputs = {to, y_step, *extras};
            multiply_slices(&outputs, column, first, run, end);
        }
    }
}

size_t ENTRY(_workspace)(size_t n)
{
    return n && (IS_INTEGER || IS_KN) ? CORES * PART_BYTES : 0;
}
