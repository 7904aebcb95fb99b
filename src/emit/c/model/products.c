/* What both forms of a product know. Its arrays are offsets into the constants. */
struct product {
    size_t rows, cols, lines, width;
    /* In elements. A narrow product's inputs are `unit` apart. */
    size_t unit, y_stride, x_line_stride, y_line_stride;
    size_t values, index, runs, panel_rows, bias;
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
