/* The width of the next strip when n are left. The workspace holds its COLS rows of x, then its sums. */
static size_t strip_for(size_t n)
{
    return n > STRIP / 2 ? STRIP : n > LANES ? STRIP / 2 : n > 1 ? LANES : n;
}

static void multiply(number *x, size_t strip, struct parts parts)
{
    void *to = x + COLS * strip;
    if (strip == STRIP)
        multiply_vectors(x, (vector *)to, VECTORS, parts);
    else if (strip == STRIP / 2)
        multiply_vectors(x, (vector *)to, VECTORS / 2, parts);
    else if (strip == 1)
        multiply_numbers(x, (number *)to, 1, parts);
    else
        multiply_vectors(x, (vector *)to, 1, parts);
}

/* A transposition goes this many rows at a time, so that its lines stay in cache whatever the stride. */
#define TILE 16

#if LANES > 1 && (defined __clang__ || __GNUC__ >= 12)
#define SQUARE 4
INLINE void transpose_square(number *to, size_t to_stride, const number *from, size_t from_stride)
{
    typedef number four __attribute__((vector_size(4 * sizeof(number)), may_alias, aligned(4)));
    four lines[SQUARE];
    UNROLL for (size_t line = 0; line < SQUARE; line++)
        lines[line] = *(const four *)(const void *)(from + line * from_stride);
    UNROLL for (int pass = 0; pass < 2; pass++) {
        const four a = lines[0], b = lines[1], c = lines[2], d = lines[3];
        lines[0] = __builtin_shufflevector(a, c, 0, 4, 1, 5);
        lines[1] = __builtin_shufflevector(a, c, 2, 6, 3, 7);
        lines[2] = __builtin_shufflevector(b, d, 0, 4, 1, 5);
        lines[3] = __builtin_shufflevector(b, d, 2, 6, 3, 7);
    }
    UNROLL for (size_t line = 0; line < SQUARE; line++)
        *(four *)(void *)(to + line * to_stride) = lines[line];
}
#else
#define SQUARE 1
#define transpose_square(to, to_stride, from, from_stride) (*(to) = *(from))
#endif

/* `from` has `lines` of `length` numbers. */
static void transpose(number *to, size_t to_stride, const number *from, size_t from_stride, size_t lines, size_t length)
{
    const size_t whole_lines = lines - lines % SQUARE, whole_length = length - length % SQUARE;
    for (size_t top = 0; top < whole_lines; top += TILE)
        for (size_t left = 0; left < whole_length; left += TILE)
            for (size_t line = top; line < least(top + TILE, whole_lines); line += SQUARE)
                for (size_t at = left; at < least(left + TILE, whole_length); at += SQUARE)
                    transpose_square(to + at * to_stride + line, to_stride, from + line * from_stride + at, from_stride);
    for (size_t line = 0; line < lines; line++)
        for (size_t at = line < whole_lines ? whole_length : 0; at < length; at++)
            to[at * to_stride + line] = from[line * from_stride + at];
}

static void stage_x(number *staged, size_t strip, const input *x, size_t ldx, size_t count, number zero_point)
{
    const number zero = opaque_zero();
    for (size_t col = 0; count < strip && col != COLS; col++)
        for (size_t at = count; at < strip; at++)
            staged[col * strip + at] = zero;

    for (size_t col = 0; IS_KN && col != COLS; col++) {
        size_t at = 0;
        for (; at + LANES <= count; at += LANES)
            load((vector *)(void *)(staged + col * strip + at), x + col * ldx + at, 1, zero_point);
        for (; at < count; at++)
            staged[col * strip + at] = load_one(x + col * ldx + at, zero_point);
    }
    if (!IS_KN && !IS_INTEGER)
        transpose(staged, strip, (const number *)(const void *)x, ldx, count, COLS);
    for (size_t first = 0, end; !IS_KN && IS_INTEGER && first != COLS; first = end) {
        end = least(first + TILE, COLS);
        for (size_t at = 0; at < count; at++)
            for (size_t col = first; col < end; col++)
                staged[col * strip + at] = load_one(x + at * ldx + col, zero_point);
    }
}

/* Writes `count` sums of each of the parts' rows to y, whose rows are outputs if `is_kn`. */
INLINE void write_y(output *y, size_t ldy, int is_kn, const number *sums, size_t strip, size_t count, struct extras extras,
    struct parts parts)
{
    /* A part's panels have the rows that follow those of the part before. Only the last panel may be short. */
    const size_t top = CORES > 1 ? least(part_starts[parts.first].row, ROWS) : 0;
    const size_t bottom = CORES > 1 ? least(part_starts[parts.end].row, ROWS) : ROWS;
    for (size_t row = top; is_kn && row != bottom; row++) {
        const number bias = extras.bias ? (number)extras.bias[row] : 0;
        size_t at = 0;
        for (; at + LANES <= count; at += LANES) {
            const vector biased = *(const vector *)(const void *)(sums + row * strip + at) + bias;
            store(y + row * ldy + at, &biased, &extras);
        }
        for (; at < count; at++)
            y[row * ldy + at] = (output)clamp(sums[row * strip + at] + bias, &extras);
    }
    if (!is_kn && !extras.bias && !extras.clamps) {
        transpose((number *)(void *)y + top, ldy, sums + top * strip, strip, bottom - top, count);
        return;
    }
    for (size_t first = top, end; !is_kn && first != bottom; first = end) {
        end = least(first + TILE, bottom);
        for (size_t at = 0; at < count; at++)
            for (size_t row = first; row < end; row++)
                y[at * ldy + row] = (output)clamp(sums[row * strip + at] + (extras.bias ? (number)extras.bias[row] : 0), &extras);
    }
}

static size_t part_bytes(size_t n)
{
    return (sizeof(number) * strip_for(n) * (COLS + ROWS + 1) + 63) / 64 * 64;
}

/* Each call has its own copy of x, since parts cannot wait for each other. */
static void product(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace, const struct extras *extras,
    struct parts parts)
{
    for (size_t done = 0, count; done < n; done += count) {
        number *staged = (number *)workspace + parts.first * (part_bytes(n) / sizeof(number));
        const size_t strip = strip_for(n - done);
        count = least(n - done, strip);
        stage_x(staged, strip, x + done * (IS_KN ? 1 : ldx), ldx, count, extras->zero_point);
        multiply(staged, strip, parts);
        write_y(y + done * (IS_KN ? 1 : ldy), ldy, IS_KN, staged + COLS * strip, strip, count, *extras, parts);
    }
}

size_t ENTRY(_workspace)(size_t n)
{
    return CORES * part_bytes(n);
}
