/* A layer as products. For each strip of positions, x is staged in a tile, which every row of weights then multiplies.
 * If the tile would be too large, the channels go in blocks. */

/* The next rows to multiply. A kernel leaves `weights` and `bias` at the rows after them.
 * The assembly for Cortex-M relies on the order of the fields. */
struct rows {
    const i8 *weights;
    const u32 *tile;
    ptrdiff_t columns;
    const i32 *bias;
    i32 *sums;
    const i32 *sums_end;
};

struct products {
    void (*stage)(const struct products *layer, const u8 *x, ptrdiff_t channels, ptrdiff_t first_position, u32 *tile);
    void (*multiply)(struct rows *rows);
    finisher *finish;
    const struct window *window;
    const void *weights, *bias;
    /* The channels and the rows are those of one group. */
    int32_t positions, groups, channels, rows, block_channels, taps;
    int32_t channel_stride, position_stride;
    int32_t tile_words;
    /* The positions of a strip, the rows that are multiplied at once, and the sums from one row's to the next one's. */
    uint8_t strip, chunk_rows, sums_stride;
};

/* There is room for whole fours. */
ROUTINE void add_sums(i32 *totals, const i32 *sums, const i32 *end)
{
    do {
        UNROLL for (int at = 0; at < 4; at++)
            totals[at] = (i32)((u32)totals[at] + (u32)sums[at]);
        totals += 4;
        sums += 4;
    } while (sums < end);
}

ROUTINE void products(const struct products *layer, const u8 *x, const void *const *operands, u32 *tile)
{
    i32 *const chunk = (i32 *)tile + layer->tile_words;
    /* With several blocks, the sums of all the rows grow here. */
    i32 *const totals = chunk + layer->chunk_rows * layer->sums_stride;
    const int has_blocks = layer->block_channels < layer->channels;
    struct rows rows;
    struct ready ready;
    rows.tile = tile;
    ready.stride = layer->sums_stride;
    for (ptrdiff_t position = 0; position < layer->positions; position += layer->strip) {
        ready.first_position = position;
        ready.positions = LESSER(layer->strip, layer->positions - position);
        ready.first_output = 0;
        rows.weights = layer->weights;
        rows.bias = layer->bias;
        const u8 *block = x;
        for (ptrdiff_t group = 0; group < layer->groups; group++) {
            for (ptrdiff_t left = layer->channels; left > 0;) {
                const int is_first = left == layer->channels;
                const ptrdiff_t channels = LESSER(layer->block_channels, left);
                layer->stage(layer, block, channels, position, tile);
                block += channels * layer->channel_stride;
                left -= channels;
                rows.columns = channels * layer->taps;
                for (ptrdiff_t row = 0; row < layer->rows; row += ready.outputs) {
                    i32 *const sums = has_blocks ? totals + row * ready.stride : chunk;
                    ready.outputs = LESSER(layer->chunk_rows, layer->rows - row);
                    rows.sums = is_first ? sums : chunk;
                    rows.sums_end = rows.sums + ready.outputs * ready.stride;
                    layer->multiply(&rows);
                    if (!is_first)
                        add_sums(sums, chunk, rows.sums_end);
                    if (left == 0) {
                        ready.sums = sums;
                        layer->finish(operands, &ready);
                        ready.first_output += ready.outputs;
                    }
                }
            }
        }
    }
}

/* An unsigned byte is staged with 128 taken off. */
INLINE int32_t level(const u8 *byte, int is_unsigned)
{
    return is_unsigned ? *byte - 128 : *(const i8 *)byte;
}
