/* One strip of `vectors`, of which the last has `last` lanes in y. It reads all of that vector's in x. */
INLINE void strip_INDEX(const struct product *product, const f32 *x, f32 *y, const f32 *addend, size_t vectors, size_t last)
{
    const f32 *value = ARRAY(f32, product->values);
    const INDEX *place = ARRAY(INDEX, product->index), *run = ARRAY(INDEX, product->runs);
    const u32 *rows = ARRAY(u32, product->panel_rows);
    const f32 *start = product->is_first ? addend : y;
    const size_t unit = product->unit;
    for (size_t done = 0; done < product->rows; done += PANEL_ROWS, rows += PANEL_ROWS) {
        many_floats sums[PANEL_ROWS][STRIP_VECTORS];
        UNROLL for (size_t row = 0; row < PANEL_ROWS; row++) {
            const float bias = product->is_first ? ARRAY(f32, product->bias)[rows[row]] : 0;
            UNROLL for (size_t part = 0; part < vectors; part++) {
                const size_t at = rows[row] * product->y_stride + part * SPC_LANES;
                sums[row][part] = many_floats_of(bias);
                if (start)
                    sums[row][part] += many_load_f32(start + at, 1, part + 1 < vectors ? SPC_LANES : last);
            }
        }
        /* The columns come in runs, one for each subset of the panel's rows. */
        UNROLL for (int subset = 1; subset < 1 << PANEL_ROWS; subset++) {
            for (const INDEX *end = place + *run++; place != end; place++) {
                const f32 *from = x + *place * unit;
                float weights[PANEL_ROWS];
                UNROLL for (int row = 0; row < PANEL_ROWS; row++)
                    weights[row] = subset >> row & 1 ? *value++ : 0;
                UNROLL for (size_t part = 0; part < vectors; part++) {
                    const many_floats lanes = many_load_f32(from + part * SPC_LANES, 1, SPC_LANES);
                    UNROLL for (int row = 0; row < PANEL_ROWS; row++)
                        if (subset >> row & 1)
                            sums[row][part] += weights[row] * lanes;
                }
            }
        }
        /* The first row comes last, since a short panel repeats it in its empty places. */
        UNROLL for (size_t left = PANEL_ROWS; left > 0; left--) {
            UNROLL for (size_t part = 0; part < vectors; part++) {
                f32 *to = y + rows[left - 1] * product->y_stride + part * SPC_LANES;
                many_store_f32(to, 1, part + 1 < vectors ? SPC_LANES : last, bounded(sums[left - 1][part], product));
            }
        }
    }
}

/* A product whose vectors run along the positions. */
ROUTINE void wide_INDEX(const struct product *product, const f32 *x, f32 *y, const f32 *addend)
{
    for (size_t line = 0; line < product->lines; line++) {
        for (size_t done = 0; done < product->width; done += STRIP_VECTORS * SPC_LANES) {
            const size_t left = product->width - done, at = line * product->y_line_stride + done;
            const f32 *from = x + line * product->x_line_stride + done, *more = addend ? addend + at : NULL;
            if (left >= STRIP_VECTORS * SPC_LANES)
                strip_INDEX(product, from, y + at, more, STRIP_VECTORS, SPC_LANES);
            else if (left > 3 * SPC_LANES)
                strip_INDEX(product, from, y + at, more, 4, left - 3 * SPC_LANES);
            else if (left > 2 * SPC_LANES)
                strip_INDEX(product, from, y + at, more, 3, left - 2 * SPC_LANES);
            else if (left > SPC_LANES)
                strip_INDEX(product, from, y + at, more, 2, left - SPC_LANES);
            else
                strip_INDEX(product, from, y + at, more, 1, left);
        }
    }
}
