/* What every form of a product know. Its arrays are offsets into the constants. */
struct product {
    size_t rows, cols, lines, width;
    /* In elements. A narrow product's inputs are `unit` apart. */
    size_t unit, y_stride, x_line_stride, y_line_stride;
    size_t values, index, runs, panel_rows, bias;
    /* The length of the runs of slices. */
    size_t run_words;
    /* A later block adds to y. */
    int is_first, has_low, has_high;
    float low, high;
};

/* The names under which the inner loops know these. */
typedef f32 number;
typedef f32 weight;
typedef many_floats vector;
typedef many_stored_f32 unaligned;
#define LANE many_lane
#define widen(stored) (stored)
#define load_weights(lanes, from) (*(lanes) = many_load_f32(from, 1, SPC_LANES))

#define ARRAY(type, offset) ((const type *)(const void *)(CONSTANTS + (offset)))

INLINE many_floats bounded(many_floats sums, const struct product *product)
{
    if (product->has_low)
        sums = many_max_floats(sums, many_floats_of(product->low));
    if (product->has_high)
        sums = many_min_floats(sums, many_floats_of(product->high));
    return sums;
}

/* Stores `count` rows from `row` on, at one position, with their bias, their addend and their bounds. */
INLINE void finish_rows(const struct product *product, many_floats sums, f32 *y, const f32 *addend, size_t row, size_t count,
    size_t position)
{
    const ptrdiff_t stride = (ptrdiff_t)product->y_stride;
    const size_t at = row * product->y_stride + position;
    sums += many_load_f32(ARRAY(f32, product->bias) + row, 1, count);
    if (addend)
        sums += many_load_f32(addend + at, stride, count);
    many_store_f32(y + at, stride, count, bounded(sums, product));
}
