/* One strip of `vectors` sums, for the pairs that `pair` and `end` point to the rows of. The last sum starts at `last`, so
 * it may overlap the one before it.
 */
INLINE void pairs_SUFFIX(const struct operands *given, size_t first, size_t vectors, size_t last, struct cursor_SUFFIX *cursor,
    const row_number *pair, const row_number *end)
{
    const struct strip_SUFFIX strip = {given->x + first, given->ldx, vectors, last, AHEAD, columns + INDEX_LENGTH};
    const size_t lanes = sizeof(SUM) / sizeof(number), ldy = given->ldy;
    const int streams = lanes == LANES && vectors * sizeof(SUM) % LINE_BYTES == 0 && AHEAD && given->streams;
    number *y = given->y + first;
    const SUM zero = {0};
    struct cursor_SUFFIX at = *cursor;
    for (; pair != end; pair += 2) {
        SUM sums[2][PAIR_VECTORS];
        UNROLL for (size_t part = 0; part < vectors; part++)
            sums[0][part] = sums[1][part] = zero;
        add_pair_SUFFIX(sums[0], sums[1], strip, &at);
        UNROLL for (size_t place = 0; place < 2; place++) {
            number *to;
            /* The last of an odd number of rows has no partner. */
            if (ROWS % 2 && place == 1 && pair[1] == ROWS)
                break;
            to = y + pair[place] * ldy;
            KEEP_POINTER(to);
            if (streams) {
                UNROLL for (size_t part = 0; part < vectors; part++)
                    stream(to + part * lanes, &sums[place][part]);
            } else {
                UNROLL for (size_t part = 0; part < vectors; part++)
                    *(LOADED *)(void *)(to + (part + 1 < vectors ? part * lanes : last)) = sums[place][part];
            }
            if (IS_FUSED && given->extras->clamps)
                finish_sums(to, last + lanes, pair[place], given->extras);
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

/* One part's rows of y, where n fills at least one sum. A few pairs go through all the strips before the next few do. */
static void in_place_SUFFIX(const struct operands *operands, size_t n)
{
    const size_t lanes = sizeof(SUM) / sizeof(number), widest = (lanes == LANES ? PAIR_VECTORS : 4) * lanes;
    const size_t *start = operands->starts[0], end = operands->starts[1][2];
    struct cursor_SUFFIX at = {values + start[0], columns + start[1], runs + start[2] * PAIR_SUBSETS};
    for (size_t pair = start[2]; n > 0 && pair < end; pair += PAIRS_TOGETHER) {
        const struct cursor_SUFFIX first = at;
        for (size_t done = 0, width; done < n; done += width) {
            width = n - done >= widest ? widest : least(n - done, 4 * lanes);
            at = first;
            columns_SUFFIX(operands, done, width, &at, rows + 2 * pair, rows + 2 * least(pair + PAIRS_TOGETHER, end));
        }
    }
}
