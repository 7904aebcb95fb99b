/* A transposition goes this many rows at a time, so that its lines stay in cache whatever the stride. */
#define TILE 16

/* The width of the next strip when n are left. The workspace holds its COLS rows of x, then its sums. */
static size_t strip_for(size_t n)
{
    return n > SPC_LANES * (VECTORS / 4) ? STRIP : n > 1 ? SPC_LANES : n;
}

static void multiply(number *x, size_t strip)
{
    void *from = x, *to = x + COLS * strip;
    if (strip == STRIP)
        multiply_vectors((const vector *)from, (vector *)to, VECTORS);
    else if (strip == 1)
        multiply_numbers((const number *)from, (number *)to, 1);
    else
        multiply_vectors((const vector *)from, (vector *)to, 1);
}

static void stage_x(number *staged, size_t strip, const input *x, size_t ldx, size_t count, number zero_point)
{
    const number zero = opaque_zero();
    for (size_t col = 0; count < strip && col != COLS; col++)
        for (size_t at = count; at < strip; at++)
            staged[col * strip + at] = zero;

    for (size_t col = 0; IS_KN && col != COLS; col++) {
        size_t at = 0;
        for (; at + SPC_LANES <= count; at += SPC_LANES)
            load((vector *)(void *)(staged + col * strip + at), x + col * ldx + at, 1, zero_point);
        for (; at < count; at++)
            staged[col * strip + at] = load_one(x + col * ldx + at, zero_point);
    }
    for (size_t first = 0, end; !IS_KN && first != COLS; first = end) {
        end = least(first + TILE, COLS);
        for (size_t at = 0; at < count; at++)
            for (size_t col = first; col < end; col++)
                staged[col * strip + at] = load_one(x + at * ldx + col, zero_point);
    }
}

/* Writes `count` sums of each row to y, whose rows are outputs if `is_kn`. */
INLINE void write_y(output *y, size_t ldy, int is_kn, const number *sums, size_t strip, size_t count, struct extras extras)
{
    for (size_t row = 0; is_kn && row != ROWS; row++) {
        const number bias = extras.bias ? (number)extras.bias[row] : 0;
        size_t at = 0;
        for (; at + SPC_LANES <= count; at += SPC_LANES) {
            const vector biased = *(const vector *)(const void *)(sums + row * strip + at) + bias;
            store(y + row * ldy + at, &biased, &extras);
        }
        for (; at < count; at++)
            y[row * ldy + at] = (output)clamp(sums[row * strip + at] + bias, &extras);
    }
    for (size_t first = 0, end; !is_kn && first != ROWS; first = end) {
        end = least(first + TILE, ROWS);
        for (size_t at = 0; at < count; at++)
            for (size_t row = first; row < end; row++)
                y[at * ldy + row] = (output)clamp(sums[row * strip + at] + (extras.bias ? (number)extras.bias[row] : 0), &extras);
    }
}

static void product(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace, const struct extras *extras)
{
    number *staged = (number *)workspace;
    for (size_t done = 0, count; done < n; done += count) {
        const size_t strip = strip_for(n - done);
        count = least(n - done, strip);
        stage_x(staged, strip, x + done * (IS_KN ? 1 : ldx), ldx, count, extras->zero_point);
        multiply(staged, strip);
        write_y(y + done * (IS_KN ? 1 : ldy), ldy, IS_KN, staged + COLS * strip, strip, count, *extras);
    }
}

size_t spc_NAME_workspace(size_t n)
{
    return (sizeof(number) * strip_for(n) * (COLS + ROWS + 1) + 63) / 64 * 64;
}
