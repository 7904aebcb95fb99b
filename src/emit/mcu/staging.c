/* Stages the bytes that a strip of positions needs, as the words of a tile. */

struct run;

/* How a convolution's window slides. The first number of each pair is for the lines, and the second for the columns. */
struct window {
    /* Bytes that stand for 0. */
    const u8 *padding;
    /* Stages one line of taps for two runs, if the layer has such code, and fills so many words. */
    void (*stage_line)(const struct run *runs, u32 *to);
    int32_t line_words;
    int32_t lengths[2], strides[2], kernel[2], steps[2], dilations[2], pads[2];
    int32_t output_width;
    /* How many taps of a line the next position has too. */
    int32_t shared_taps;
    /* Whether the channels of a line's taps are one run of bytes. */
    uint8_t is_run;
};

INLINE u32 joined(int32_t low, int32_t high)
{
    return (u32)low + ((u32)high << HIGH_LANE);
}

INLINE u32 both_lanes(const u8 *low, const u8 *high, int is_unsigned)
{
    return joined(level(low, is_unsigned), level(high, is_unsigned));
}

/* Fills one word of `count` columns from two runs of bytes. */
INLINE void stage_bytes(u32 *to, const u8 *low, const u8 *high, ptrdiff_t count, int is_unsigned)
{
    KEEP_ROLLED for (const u8 *const end = low + (count & ~3); low != end; low += 4, high += 4, to += 4 * COLUMN_WORDS) {
        UNROLL for (int at = 0; at < 4; at++)
            to[at * COLUMN_WORDS] = both_lanes(low + at, high + at, is_unsigned);
    }
    KEEP_ROLLED for (count &= 3; count > 0; count--, to += COLUMN_WORDS)
        *to = both_lanes(low++, high++, is_unsigned);
}

/* For a 1x1 window, on neighbouring channels. A lane past the last position repeats that one. */
INLINE void stage_points(const struct products *layer, const u8 *x, ptrdiff_t channels, ptrdiff_t first, u32 *tile,
                         int is_unsigned)
{
    const ptrdiff_t words = layer->strip / 2, stride = layer->position_stride;
    const ptrdiff_t last = (layer->positions - 1) * stride;
    ptrdiff_t low = first * stride, high = low + words * stride;
    for (const u32 *const end = tile + words; tile != end; tile++, low += stride, high += stride)
        stage_bytes(tile, x + LESSER(low, last), x + LESSER(high, last), channels, is_unsigned);
}

INLINE void copy_words(u32 *to, const u32 *from, ptrdiff_t count)
{
    KEEP_ROLLED for (const u32 *const end = from + (count & ~7) * COLUMN_WORDS; from != end;) {
        UNROLL for (int at = 0; at < 8; at++)
            to[at * COLUMN_WORDS] = from[at * COLUMN_WORDS];
        from += 8 * COLUMN_WORDS;
        to += 8 * COLUMN_WORDS;
    }
    KEEP_ROLLED for (count &= 7; count > 0; count--, from += COLUMN_WORDS, to += COLUMN_WORDS)
        *to = *from;
}

/* The pixel under a window's first tap, which may be padding, and the column of the window's output. */
struct corner {
    ptrdiff_t line, column, output_column;
};

INLINE struct corner corner_at(const struct window *window, ptrdiff_t position)
{
    const size_t line = (size_t)position / (size_t)window->output_width;
    struct corner corner;
    corner.output_column = position - (ptrdiff_t)line * window->output_width;
    corner.line = (ptrdiff_t)line * window->steps[0] - window->pads[0];
    corner.column = corner.output_column * window->steps[1] - window->pads[1];
    return corner;
}

INLINE void slide(const struct window *window, struct corner *corner)
{
    corner->column += window->steps[1];
    if (++corner->output_column == window->output_width) {
        corner->output_column = 0;
        corner->column = -window->pads[1];
        corner->line += window->steps[0];
    }
}

/* One line of the bytes under a run of positions. x is where the first position's window would start with no padding. */
struct run {
    const u8 *x;
    ptrdiff_t channel_stride, output_column;
};

INLINE void start_run(struct run *run, const struct products *layer, const u8 *x, struct corner corner, ptrdiff_t down)
{
    const struct window *const window = layer->window;
    const ptrdiff_t line = corner.line + down;
    const int is_padding = (size_t)line >= (size_t)window->lengths[0];
    run->x = is_padding ? window->padding + window->pads[1] * window->strides[1]
                        : x + line * window->strides[0] + (corner.column + window->pads[1]) * window->strides[1];
    run->channel_stride = is_padding ? 0 : layer->channel_stride;
    run->output_column = corner.output_column;
}

/* For lines that divide into runs. A high lane past the last position repeats the low one. */
INLINE void stage_runs(const struct products *layer, const u8 *x, ptrdiff_t first, u32 *tile)
{
    const struct window *const window = layer->window;
    const ptrdiff_t second = first + layer->strip / 2;
    const struct corner low = corner_at(window, first);
    const struct corner high = corner_at(window, second < layer->positions ? second : first);
    for (ptrdiff_t line = 0; line < window->kernel[0]; line++, tile += window->line_words) {
        struct run runs[2];
        start_run(runs, layer, x, low, line * window->dilations[0]);
        start_run(runs + 1, layer, x, high, line * window->dilations[0]);
        window->stage_line(runs, tile);
    }
}

/* Whether the taps from `first_tap` on, in every line of the window, lie inside the image. */
INLINE int is_inside(const struct window *window, struct corner corner, ptrdiff_t first_tap)
{
    return corner.line >= 0 && corner.line + (window->kernel[0] - 1) * window->dilations[0] < window->lengths[0]
        && corner.column + first_tap >= 0 && corner.column + window->kernel[1] <= window->lengths[1];
}

/* The first channel of a pixel, or NULL if it is padding. */
INLINE const u8 *pixel(const struct window *window, const u8 *x, ptrdiff_t line, ptrdiff_t column)
{
    if ((size_t)line >= (size_t)window->lengths[0] || (size_t)column >= (size_t)window->lengths[1])
        return NULL;
    return x + line * window->strides[0] + column * window->strides[1];
}

/* Stages the taps of one word from `first_tap` on, one at a time. */
INLINE void stage_taps(const struct products *layer, const u8 *x, ptrdiff_t channels, struct corner low,
                       struct corner high, ptrdiff_t first_tap, u32 *to, int is_unsigned)
{
    const struct window *const window = layer->window;
    for (ptrdiff_t line = 0; line < window->kernel[0]; line++) {
        to += first_tap * channels * COLUMN_WORDS;
        for (ptrdiff_t tap = first_tap; tap < window->kernel[1]; tap++) {
            const ptrdiff_t down = line * window->dilations[0], across = tap * window->dilations[1];
            const u8 *from_low = pixel(window, x, low.line + down, low.column + across);
            const u8 *from_high = pixel(window, x, high.line + down, high.column + across);
            u32 *const end = to + channels * COLUMN_WORDS;
            if (from_low && from_high && layer->channel_stride == 1) {
                stage_bytes(to, from_low, from_high, channels, is_unsigned);
                to = end;
                continue;
            }
            const ptrdiff_t low_stride = from_low ? layer->channel_stride : 0;
            const ptrdiff_t high_stride = from_high ? layer->channel_stride : 0;
            from_low = from_low ? from_low : window->padding;
            from_high = from_high ? from_high : window->padding;
            KEEP_ROLLED for (; to != end; to += COLUMN_WORDS, from_low += low_stride, from_high += high_stride)
                *to = both_lanes(from_low, from_high, is_unsigned);
        }
    }
}

/* For any window. The columns are in the order of the taps, and within a tap in that of the channels. */
INLINE void stage_windows(const struct products *layer, const u8 *x, ptrdiff_t channels, ptrdiff_t first, u32 *tile,
                          int is_unsigned)
{
    const struct window *const window = layer->window;
    const ptrdiff_t words = layer->strip / 2, line_columns = window->kernel[1] * channels;
    const ptrdiff_t line_words = line_columns * COLUMN_WORDS, line_stride = window->dilations[0] * window->strides[0];
    const ptrdiff_t lines = window->kernel[0];
    struct corner low = corner_at(window, first), high = corner_at(window, first + words);
    for (ptrdiff_t word = 0; word < words; word++, slide(window, &low), slide(window, &high)) {
        u32 *to = tile + word;
        const u32 *const end = to + lines * line_words;
        /* If both lanes have moved on within their lines, the word before has their first taps among its last. */
        const ptrdiff_t shared = word > 0 && low.output_column > 0 && high.output_column > 0 ? window->shared_taps : 0;
        const ptrdiff_t copied = shared * channels, fresh = line_columns - copied;
        if (shared > 0) {
            for (u32 *line = to; line != end; line += line_words)
                copy_words(line, line - 1 + fresh * COLUMN_WORDS, copied);
        }
        if (!window->is_run || !is_inside(window, low, shared) || !is_inside(window, high, shared)) {
            stage_taps(layer, x, channels, low, high, shared, to, is_unsigned);
            continue;
        }
        const u8 *from_low = x + low.line * window->strides[0] + (low.column + shared) * window->strides[1];
        const u8 *from_high = x + high.line * window->strides[0] + (high.column + shared) * window->strides[1];
        for (; to != end; to += line_words, from_low += line_stride, from_high += line_stride)
            stage_bytes(to + copied * COLUMN_WORDS, from_low, from_high, fresh, is_unsigned);
    }
}
