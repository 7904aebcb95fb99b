/* The inner loops of a panel of two rows. They do what add_panel's last three would, with less work between the loops,
 * since a sparse matrix's pair may have only a few weights.
 */
struct strip_SUFFIX {
    /* Column c's row of x starts at c times `unit`. Its vectors follow each other, but the last is `last` past its start. */
    const number *x;
    size_t unit, vectors, last;
    /* If it is not 0, each column asks the memory for the row of x that is so many places further on in the index. */
    size_t ahead;
    const COLUMN *end;
};

INLINE void add_column_SUFFIX(SUM *longer, SUM *shorter, struct strip_SUFFIX strip, const COLUMN *column,
    const weight *value, int subset)
{
    const size_t lanes = sizeof(SUM) / sizeof(number);
    const number *inputs = strip.x + *column * strip.unit;
    KEEP_POINTER(inputs);
    if (strip.ahead && (size_t)(strip.end - column) > strip.ahead) {
        UNROLL for (size_t at = 0; at < strip.vectors * lanes; at += LINE_BYTES / sizeof(number))
            PREFETCH(strip.x + column[strip.ahead] * strip.unit + at);
    }
    UNROLL for (size_t part = 0; part < strip.vectors; part++) {
        SUM loaded = *(const LOADED *)(const void *)(inputs + (part + 1 < strip.vectors ? part * lanes : strip.last));
        if (subset == 3)
            KEEP_IN_REGISTER(loaded);
        if (subset & 1)
            longer[part] += widen(value[0]) * loaded;
        if (subset & 2)
            shorter[part] += widen(value[subset & 1]) * loaded;
    }
}

INLINE void add_pair_SUFFIX(SUM *longer, SUM *shorter, struct strip_SUFFIX strip, struct cursor_SUFFIX *at)
{
    const weight *value = at->value;
    const COLUMN *column = at->column;
    const size_t own = at->run[1];
    for (size_t left = at->run[0]; left != 0; left--, column++, value += 2) {
        KEEP_POINTER(column);
        KEEP_POINTER(value);
        add_column_SUFFIX(longer, shorter, strip, column, value, 3);
    }
    for (size_t left = own; left != 0; left--, column++, value++) {
        KEEP_POINTER(column);
        KEEP_POINTER(value);
        add_column_SUFFIX(longer, shorter, strip, column, value, 1);
        add_column_SUFFIX(longer, shorter, strip, column + own, value + own, 2);
    }
    column += own;
    value += own;
    for (size_t left = at->run[3]; left != 0; left--, column++, value++) {
        KEEP_POINTER(column);
        KEEP_POINTER(value);
        add_column_SUFFIX(longer, shorter, strip, column, value, 1);
    }
    at->value = value;
    at->column = column;
    at->run += PAIR_SUBSETS;
}
