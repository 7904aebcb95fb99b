/* A product with so few positions that its vectors run along the outputs. */
ROUTINE void narrow(const struct product *product, const f32 *x, f32 *y, const f32 *addend, int is_sparse)
{
    const ptrdiff_t stride = (ptrdiff_t)product->y_stride;
    const f32 *values = ARRAY(f32, product->values);
    const uint32_t *words = ARRAY(uint32_t, product->index);
    for (size_t first = 0; first < product->rows; first += BAND_ROWS) {
        for (size_t position = 0; position < product->width; position++) {
            vector totals[BAND_VECTORS];
            if (is_sparse)
                sum_band(totals, values, words, first / BAND_ROWS, product->cols, x + position, product->unit, 1);
            else
                sum_band(totals, values, words, first / BAND_ROWS, product->cols, x + position, product->unit, 0);
            UNROLL for (size_t part = 0; part < BAND_VECTORS; part++) {
                const size_t row = first + part * SPC_LANES, at = row * product->y_stride + position;
                if (row < product->rows) {
                    const size_t count = product->rows - row < SPC_LANES ? product->rows - row : SPC_LANES;
                    vector total = totals[part] + many_load_f32(ARRAY(f32, product->bias) + row, 1, count);
                    if (addend)
                        total += many_load_f32(addend + at, stride, count);
                    many_store_f32(y + at, stride, count, bounded(total, product));
                }
            }
        }
    }
}
