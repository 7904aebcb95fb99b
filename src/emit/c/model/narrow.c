/* A product with so few positions that its vectors run along the outputs. */
ROUTINE void narrow(const struct product *product, const f32 *x, f32 *y, const f32 *addend, int is_sparse)
{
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
                const size_t row = first + part * SPC_LANES;
                if (row < product->rows) {
                    const size_t count = product->rows - row < SPC_LANES ? product->rows - row : SPC_LANES;
                    finish_rows(product, totals[part], y, addend, row, count, position);
                }
            }
        }
    }
}
