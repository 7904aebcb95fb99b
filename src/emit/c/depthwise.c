#define TAPS (KERNEL_HEIGHT * KERNEL_WIDTH)

/* The product, on patches that the caller made. */
static void product(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace, const struct extras *extras,
    struct parts parts)
{
    (void)workspace;
    for (size_t row = share(ROWS, parts.first); row != share(ROWS, parts.end); row++) {
        for (size_t at = 0; at < n; at++) {
            number sum = extras->bias ? (number)extras->bias[row] : 0;
            for (size_t tap = 0; tap < TAPS; tap++) {
                const size_t column = tap * CHANNELS + row / (ROWS / CHANNELS);
                const input *from = x + (IS_KN ? column * ldx + at : at * ldx + column);
                sum += widen(values[row * TAPS + tap]) * load_one(from, extras->zero_point);
            }
            y[IS_KN ? row * ldy + at : at * ldy + row] = (output)clamp(sum, extras);
        }
    }
}

size_t ENTRY(_workspace)(size_t n)
{
    (void)n;
    return 0;
}

/* Each output reads one channel, so it sums its taps straight from the image.
 * Coordinates in the padding above and to the left wrap around, and so compare as too large.
 */
static void convolve(const input *x, output *y, size_t height, size_t width, void *workspace, const struct extras *given)
{
    const struct extras extras = *given;
    const size_t out_height = OUT_HEIGHT(height), out_width = OUT_WIDTH(width), pad_left = PAD_LEFT(width);
    const size_t reach = (KERNEL_WIDTH - 1) * DILATION_ACROSS;
    /* The outputs from `first` to `end` of each row are clear of the image's sides, and go a vector at a time. */
    const size_t first = (pad_left + STRIDE_ACROSS - 1) / STRIDE_ACROSS;
    size_t end = width + pad_left > reach ? (width + pad_left - reach - 1) / STRIDE_ACROSS + 1 : 0;
    if (end < first + LANES)
        end = 0;
    (void)workspace;

    for (size_t row = 0; row < ROWS; row++) {
        const input *channel = x + row / (ROWS / CHANNELS) * height * width;
        const weight *taps = values + row * TAPS;
        const number bias = extras.bias ? (number)extras.bias[row] : 0;
        for (size_t out_row = 0; out_row < out_height; out_row++, y += out_width) {
            const size_t top = out_row * STRIDE_DOWN - PAD_TOP(height);
            for (size_t column = 0; column < out_width;) {
                const int is_vector = column >= first && column < end;
                /* The last vector moves back over finished outputs. */
                const size_t start = is_vector ? least(column, end - LANES) : column;
                const size_t left = start * STRIDE_ACROSS - pad_left;
                if (is_vector) {
                    vector sums = {0}, inputs;
                    sums += bias;
                    UNROLL for (size_t down = 0; down < KERNEL_HEIGHT; down++) {
                        if (top + down * DILATION_DOWN >= height)
                            continue;
                        UNROLL for (size_t across = 0; across < KERNEL_WIDTH; across++) {
                            const size_t at = (top + down * DILATION_DOWN) * width + left + across * DILATION_ACROSS;
                            load(&inputs, channel + at, STRIDE_ACROSS, extras.zero_point);
                            sums += widen(taps[down * KERNEL_WIDTH + across]) * inputs;
                        }
                    }
                    store(y + start, &sums, &extras);
                } else {
                    number sum = bias;
                    UNROLL for (size_t down = 0; down < KERNEL_HEIGHT; down++) {
                        if (top + down * DILATION_DOWN >= height)
                            continue;
                        UNROLL for (size_t across = 0; across < KERNEL_WIDTH; across++) {
                            const size_t at = (top + down * DILATION_DOWN) * width + left + across * DILATION_ACROSS;
                            if (left + across * DILATION_ACROSS < width)
                                sum += widen(taps[down * KERNEL_WIDTH + across]) * load_one(channel + at, extras.zero_point);
                        }
                    }
                    y[start] = (output)clamp(sum, &extras);
                }
                column = start + (is_vector ? LANES : 1);
            }
        }
    }
}

size_t ENTRY(_conv_workspace)(size_t height, size_t width)
{
    (void)height;
    (void)width;
    return 0;
}
