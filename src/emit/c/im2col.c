/* Copies the patches of `count` outputs, from number `first` on, to where `multiply` reads them.
 * Coordinates in the padding above and to the left wrap around, and so compare as too large.
 */
static void stage_patches(number *to, size_t strip, const input *x, size_t height, size_t width, size_t first,
    size_t count, number zero_point)
{
    const size_t out_width = OUT_WIDTH(width), plane = height * width, anywhere = (size_t)opaque_zero();
    size_t tops[STRIP], lefts[STRIP], row = first / out_width, column = first % out_width;
    /* Then a tap's inputs are consecutive, and vectors copy them. */
    const int is_run = STRIDE_ACROSS == 1 && strip >= LANES && (column + count <= out_width || STRIDE_DOWN * width == out_width);
    for (size_t at = 0; at < STRIP; at++) {
        tops[at] = row * STRIDE_DOWN - PAD_TOP(height);
        lefts[at] = column * STRIDE_ACROSS - PAD_LEFT(width);
        if (++column == out_width)
            column = 0, row++;
    }
    for (size_t tap = 0; tap < KERNEL_HEIGHT * KERNEL_WIDTH; tap++) {
        const size_t down = tap / KERNEL_WIDTH * DILATION_DOWN, across = tap % KERNEL_WIDTH * DILATION_ACROSS;
        size_t offsets[STRIP], holes[STRIP], hole_count = 0, start = (tops[0] + down) * width + lefts[0] + across;
        for (size_t at = 0; at < strip; at++) {
            const int is_inside = at < count && tops[at] + down < height && lefts[at] + across < width;
            offsets[at] = is_inside ? (tops[at] + down) * width + lefts[at] + across : anywhere;
            holes[hole_count] = at;
            hole_count += !is_inside;
        }
        for (size_t channel = 0; channel < CHANNELS; channel++, start += plane, to += strip) {
            if (is_run && start < CHANNELS * plane && CHANNELS * plane - start >= strip) {
                for (size_t at = 0; at < strip; at += LANES)
                    load((vector *)(void *)(to + at), x + start + at, 1, zero_point);
            } else if (hole_count < strip) {
                for (size_t at = 0; at < strip; at++)
                    to[at] = load_one(x + channel * plane + offsets[at], zero_point);
            }
            for (size_t hole = 0; hole < hole_count; hole++)
                to[holes[hole]] = 0;
        }
    }
}

static void convolve(const input *x, output *y, size_t height, size_t width, void *workspace, const struct extras *extras)
{
    const size_t outputs = OUT_HEIGHT(height) * OUT_WIDTH(width);
    number *staged = (number *)workspace;
    for (size_t done = 0, count; done < outputs; done += count) {
        const size_t strip = strip_for(outputs - done);
        count = least(outputs - done, strip);
        stage_patches(staged, strip, x + GROUP * CHANNELS * height * width, height, width, done, count, extras->zero_point);
        multiply(staged, strip, ALL_PARTS);
        write_y(y + GROUP * ROWS * outputs + done, outputs, 1, staged + COLS * strip, strip, count, *extras, ALL_PARTS);
    }
}

size_t ENTRY(_conv_workspace)(size_t height, size_t width)
{
    return part_bytes(OUT_HEIGHT(height) * OUT_WIDTH(width));
}
