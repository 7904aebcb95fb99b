size_t spc_NAME_workspace(size_t n)
{
    return n ? SPC_NAME_WORKSPACE_MAX : 0;
}

void spc_NAME(const input *x, size_t ldx, int32_t *y, size_t ldy, size_t n, void *workspace, int32_t x_zero_point)
{
    int16_t *centred = (int16_t *)workspace;
    sparse_t engine = {0};
    for (size_t at = 0; at < n; at++) {
        for (size_t col = 0; col != SPC_NAME_COLS; col++)
            centred[col] = (int16_t)(x[SPC_NAME_LAYOUT_KN ? col * ldx + at : at * ldx + col] - x_zero_point);
        sparse_t_write(&engine, SPARSE_T_ROWS_BASE, (uintptr_t)starts);
        sparse_t_write(&engine, SPARSE_T_COLS_BASE, (uintptr_t)columns);
        sparse_t_write(&engine, SPARSE_T_X_BASE, (uintptr_t)centred);
        sparse_t_write(&engine, SPARSE_T_SIZES, SPARSE_T_SIZES_OF(starts, columns, values, centred));
        if (VARIANT == 2)
            sparse_t_write(&engine, SPARSE_T_VALUES_BASE, (uintptr_t)values);
        sparse_t_write(&engine, SPARSE_T_NUM_ROWS, SPC_NAME_ROWS);
        for (size_t row = 0, entry = 0; row != SPC_NAME_ROWS; row++) {
            /* Unsigned, so that it may wrap. */
            uint32_t sum = 0;
            for (const size_t end = starts[row + 1]; entry != end; entry++) {
                const int32_t weight = VARIANT == 2 ? sparse_t_read(&engine) : values[entry];
                sum += (uint32_t)(weight * sparse_t_read(&engine));
            }
            y[SPC_NAME_LAYOUT_KN ? row * ldy + at : at * ldy + row] = (int32_t)sum;
        }
        sparse_t_finish(&engine);
    }
}
