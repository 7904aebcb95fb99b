/* The product by pairs of rows, with the widest sums that n fills. It needs no workspace. */
static void product(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace, const struct extras *extras,
    struct parts parts)
{
    const struct operands operands = {x, y, ldx, ldy, extras, should_stream(y, ldy, n, extras), parts};
    (void)workspace;
    if (n >= LANES)
        in_place_vectors(&operands, n);
#if SPC_LANES > 4
    else if (n >= sizeof(short_vector) / sizeof(number))
        in_place_shorts(&operands, n);
#endif
    else
        in_place_numbers(&operands, n);
    if (operands.streams)
        END_STREAM();
}

size_t ENTRY(_workspace)(size_t n)
{
    (void)n;
    return 0;
}
