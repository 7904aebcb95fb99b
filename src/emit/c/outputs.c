/* One vector of y, with what is done to each sum on its way there. */
struct outputs {
    output *y;
    size_t step;
    struct extras extras;
};

INLINE void put_sum(const struct outputs *outputs, size_t row, number sum)
{
    if (outputs->extras.bias)
        sum += (number)outputs->extras.bias[row];
    outputs->y[row * outputs->step] = (output)clamp(sum, &outputs->extras);
}

INLINE void put_sums(const struct outputs *outputs, size_t first, const vector *sums)
{
    if (outputs->step == 1 && !outputs->extras.bias) {
        store(outputs->y + first, sums, &outputs->extras);
    } else {
        UNROLL for (size_t lane = 0; lane < LANES; lane++)
            put_sum(outputs, first + lane, LANE(*sums, lane));
    }
}
