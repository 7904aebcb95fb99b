/* Where slices leave their sums. */
struct outputs {
    f32 *sums;
};

INLINE void put_sum(const struct outputs *outputs, size_t row, float sum)
{
    outputs->sums[row] = sum;
}

INLINE void put_sums(const struct outputs *outputs, size_t first, const vector *sums)
{
    *(unaligned *)(void *)(outputs->sums + first) = *sums;
}
