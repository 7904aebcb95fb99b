/* One strip of `vectors` sums, for the pairs whose rows are listed from `pair` to before `end`. The last sum starts at
 * `last`, so it may overlap the one before it.
 */
INLINE void pairs_SUFFIX(const struct operands *given, size_t first, size_t vectors, size_t last, struct cursor_SUFFIX *cursor,
    const row_number *pair, const row_number *end)
{
    const struct strip_SUFFIX strip = {given->x + first, given->ldx, vectors, last, AHEAD, columns + INDEX_LENGTH};
    const size_t lanes = sizeof(SUM) / sizeof(number), ldy = given->ldy;
    const int streams = lanes == LANES && vectors * sizeof(SUM) % LINE_BYTES == 0 && AHEAD != 0 && given->streams;
    number *y = given->y + first;
    const SUM zero = {0};
    struct cursor_SUFFIX at = *cursor;
    for (; pair != end; pair += 2) {
        SUM sums[2][PAIR_VECTORS];
        UNROLL for (size_t part = 0; part < vectors; part++)
            sums[0][part] = sums[1][part] = zero;
        add_pair_SUFFIX(sums[0], sums[1], strip, &at);
        UNROLL for (size_t place = 0; place < 2; place++) {
            const size_t row = pair[place];
            number *to;
            /* The last of an odd number of rows has no partner. */
            if (ROWS % 2 && place == 1 && row == ROWS)
                break;
            to = y + row * ldy;
            KEEP_POINTER(to);
            if (streams) {
                UNROLL for (size_t part = 0; part < vectors; part++)
                    stream(to + part * lanes, &sums[place][part]);
            } else {
                UNROLL for (size_t part = 0; part < vectors; part++)
                    *(LOADED *)(void *)(to + (part + 1 < vectors ? part * lanes : last)) = sums[place][part];
            }
            if (IS_FUSED && given->extras->clamps)
                finish_sums(to, last + lanes, row, given->extras);
        }
    }
    *cursor = at;
}

/* One strip of `width` columns, which fill from one to four sums, or else the most that there are registers for. */
ROUTINE void columns_SUFFIX(const struct operands *operands, size_t first, size_t width, struct cursor_SUFFIX *at,
    const row_number *pair, const row_number *end)
{
    const size_t lanes = sizeof(SUM) / sizeof(number);
    if (PAIR_VECTORS > 4 && lanes == LANES && width == PAIR_VECTORS * lanes)
        pairs_SUFFIX(operands, first, PAIR_VECTORS, (PAIR_VECTORS - 1) * lanes, at, pair, end);
    else if (width == 4 * lanes)
        pairs_SUFFIX(operands, first, 4, 3 * lanes, at, pair, end);
    else if (width > 3 * lanes)
        pairs_SUFFIX(operands, first, 4, width - lanes, at, pair, end);
    else if (width > 2 * lanes)
        pairs_SUFFIX(operands, first, 3, width - lanes, at, pair, end);
    else if (width > lanes)
        pairs_SUFFIX(operands, first, 2, width - lanes, at, pair, end);
    else
        pairs_SUFFIX(operands, first + width - lanes, 1, 0, at, pair, end);
}

/* The parts' rows of y, where n fills at least one sum. A few pairs go through all the strips before the next few do. */
static void in_place_SUFFIX(const struct operands *operands, size_t n)
{
    const size_t lanes = sizeof(SUM) / sizeof(number), widest = (lanes == LANES ? PAIR_VECTORS : 4) * lanes;
    const struct part_start *start = part_starts + operands->parts.first;
    const size_t end = part_starts[operands->parts.end].row, together = 2 * PAIRS_TOGETHER;
    struct cursor_SUFFIX at = {values + start->value, columns + start->index, runs + start->run};
    for (size_t place = start->row; n > 0 && place < end; place += together) {
        const struct cursor_SUFFIX first = at;
        for (size_t done = 0, width; done < n; done += width) {
            width = n - done >= widest ? widest : least(n - done, 4 * lanes);
            at = first;
            columns_SUFFIX(operands, done, width, &at, rows + place, rows + least(place + together, end));
        }
    }
}
