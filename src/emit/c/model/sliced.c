/* A product by slices, one position at a time. The sums go to the workspace first, since y may lie over the addend.
 * After them the workspace has room for x, if its inputs are not neighbours.
 */
ROUTINE void sliced(const struct product *product, const f32 *x, f32 *y, const f32 *addend, f32 *workspace)
{
    const struct outputs outputs = {workspace};
    const struct slice_cursor first = {ARRAY(f32, product->values), ARRAY(uint32_t, product->index)};
    const uint32_t *runs = ARRAY(uint32_t, product->runs);
    f32 *staged = workspace + product->rows;
    for (size_t position = 0; position < product->width; position++) {
        for (size_t col = 0; product->unit != 1 && col < product->cols; col++)
            staged[col] = x[col * product->unit + position];
        multiply_slices(&outputs, product->unit == 1 ? x + position : staged, first, runs, runs + product->run_words);
        for (size_t row = 0; row < product->rows; row += SPC_LANES) {
            const size_t count = product->rows - row < SPC_LANES ? product->rows - row : SPC_LANES;
            finish_rows(product, many_load_f32(workspace + row, 1, count), y, addend, row, count, position);
        }
    }
}
