/* One strip of `vectors`. The last has `last_lanes` and starts at `last`, so it may overlap the one before it.
 * All of that vector's lanes are read in x.
 */
INLINE void panels_SUFFIX(const struct product *given, const f32 *x, f32 *y, const f32 *addend, size_t vectors, size_t last,
    size_t last_lanes)
{
    const struct product product = *given;
    struct cursor_SUFFIX at = {ARRAY(f32, product.values), ARRAY(COLUMN, product.index), ARRAY(RUN, product.runs)};
    const u32 *rows = ARRAY(u32, product.panel_rows);
    const struct strip_SUFFIX strip = {x, 1, vectors, last, 0, NULL};
    const f32 *start = product.is_first ? addend : y;
    for (size_t done = 0; done < product.rows; done += HEIGHT, rows += HEIGHT) {
        vector sums[PANEL_ROWS][VECTORS];
        UNROLL for (size_t row = 0; row < HEIGHT; row++) {
            const float bias = product.is_first ? ARRAY(f32, product.bias)[rows[row]] : 0;
            UNROLL for (size_t part = 0; part < vectors; part++)
                sums[row][part] = many_floats_of(bias);
        }
        if (start) {
            UNROLL for (size_t row = 0; row < HEIGHT; row++) {
                UNROLL for (size_t part = 0; part < vectors; part++) {
                    const f32 *from = start + rows[row] * product.y_stride + (part + 1 < vectors ? part * SPC_LANES : last);
                    sums[row][part] += many_load_f32(from, 1, last_lanes);
                }
            }
        }
        if (HEIGHT == 2)
            add_pair_SUFFIX(sums[0], sums[1], strip, &at);
        else
            add_panel_SUFFIX(sums, vectors, x, x + last, 1, &at);
        /* The first row comes last, since a short panel repeats it in its empty places. */
        UNROLL for (size_t left = HEIGHT; left > 0; left--) {
            UNROLL for (size_t part = 0; part < vectors; part++) {
                f32 *to = y + rows[left - 1] * product.y_stride + (part + 1 < vectors ? part * SPC_LANES : last);
                many_store_f32(to, 1, last_lanes, bounded(sums[left - 1][part], &product));
            }
        }
    }
}

/* A product whose vectors run along the positions. A line's strips share its vectors evenly. */
ROUTINE void wide_SUFFIX(const struct product *product, const f32 *x, f32 *y, const f32 *addend)
{
    for (size_t line = 0; line < product->lines; line++) {
        for (size_t done = 0, width; done < product->width; done += width) {
            const size_t left = product->width - done, at = line * product->y_line_stride + done;
            const size_t all = (left + SPC_LANES - 1) / SPC_LANES, strips = (all + VECTORS - 1) / VECTORS;
            const size_t vectors = (all + strips - 1) / strips;
            const f32 *from = x + line * product->x_line_stride + done, *more = addend ? addend + at : NULL;
            width = strips > 1 ? vectors * SPC_LANES : left;
            if (vectors == 4)
                panels_SUFFIX(product, from, y + at, more, 4, width - SPC_LANES, SPC_LANES);
            else if (vectors == 3)
                panels_SUFFIX(product, from, y + at, more, 3, width - SPC_LANES, SPC_LANES);
            else if (vectors == 2)
                panels_SUFFIX(product, from, y + at, more, 2, width - SPC_LANES, SPC_LANES);
            else
                panels_SUFFIX(product, from, y + at, more, 1, 0, width);
        }
    }
}
