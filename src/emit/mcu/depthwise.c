/* A depthwise layer, some lines of some channels at a time. Each shape of window has a routine that slides it. */

#define MOST_LINES 32

/* What that routine is to sum. It leaves the positions of each channel after those of the one before. */
struct planes {
    /* Each line of x or of padding under the tile, and where the first tap would be for the line after the tile. */
    const u8 *const *lines, *const *end;
    /* Where the first channel starts in a line. */
    ptrdiff_t start, channels;
    const i8 *weights;
    const i32 *bias;
    i32 *sums;
};

struct depthwise {
    void (*slide)(const struct planes *planes);
    finisher *finish;
    const void *weights, *bias;
    /* A line of bytes that stand for 0. */
    const u8 *padding;
    /* Each channel of x has `multiplier` outputs. */
    int32_t outputs, multiplier, channel_stride, taps;
    /* The window reaches over `reach` lines, and moves by `step`. */
    int32_t height, line_stride, reach, step, pad, output_height, output_width;
    int32_t tile_lines, tile_channels;
};

ROUTINE void depthwise(const struct depthwise *layer, const u8 *x, const void *const *operands, i32 *sums)
{
    struct planes planes;
    struct ready ready;
    const u8 *lines[MOST_LINES];
    planes.lines = lines;
    planes.sums = sums;
    ready.sums = sums;
    for (ptrdiff_t line = 0; line < layer->output_height; line += layer->tile_lines) {
        const ptrdiff_t count = LESSER(layer->tile_lines, layer->output_height - line);
        for (ptrdiff_t at = 0; at < (count - 1) * layer->step + layer->reach; at++) {
            const ptrdiff_t input = line * layer->step - layer->pad + at;
            lines[at] = (size_t)input < (size_t)layer->height ? x + input * layer->line_stride : layer->padding;
        }
        planes.end = lines + count * layer->step;
        ready.first_position = line * layer->output_width;
        ready.stride = ready.positions = count * layer->output_width;
        for (ptrdiff_t output = 0; output < layer->outputs; output += planes.channels) {
            planes.start = (layer->multiplier == 1 ? output : output / layer->multiplier) * layer->channel_stride;
            planes.weights = (const i8 *)layer->weights + output * layer->taps;
            planes.bias = (const i32 *)layer->bias + output;
            ready.first_output = output;
            ready.outputs = planes.channels = LESSER(layer->tile_channels, layer->outputs - output);
            layer->slide(&planes);
            layer->finish(operands, &ready);
        }
    }
}

/* The weights of two taps, and sums with a product by each. */
#if HAS_DSP
typedef uint32_t two_taps;

INLINE two_taps taps_of(int32_t first, int32_t second)
{
    __asm__("pkhbt %0, %0, %1, lsl #16" : "+r"(first) : "r"(second));
    return (two_taps)first;
}

INLINE uint32_t plus_first(uint32_t sum, int32_t x, two_taps taps)
{
    __asm__("smlabb %0, %1, %2, %3" : "=r"(sum) : "r"(x), "r"(taps), "r"(sum));
    return sum;
}

INLINE uint32_t plus_second(uint32_t sum, int32_t x, two_taps taps)
{
    __asm__("smlabt %0, %1, %2, %3" : "=r"(sum) : "r"(x), "r"(taps), "r"(sum));
    return sum;
}
#else
typedef struct {
    int32_t first, second;
} two_taps;

INLINE two_taps taps_of(int32_t first, int32_t second)
{
    two_taps taps;
    taps.first = first;
    taps.second = second;
    return taps;
}

INLINE uint32_t plus_first(uint32_t sum, int32_t x, two_taps taps)
{
    return sum + (uint32_t)(x * taps.first);
}

INLINE uint32_t plus_second(uint32_t sum, int32_t x, two_taps taps)
{
    return sum + (uint32_t)(x * taps.second);
}
#endif
