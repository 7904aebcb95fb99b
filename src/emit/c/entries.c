void ENTRY()(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace ZERO_POINT_PARAMETER)
{
    const struct extras extras = {ZERO_POINT, NULL, 0, 0, 0};
    product(x, ldx, y, ldy, n, workspace, &extras, ALL_PARTS);
}

#if CORES > 1
void ENTRY(_part)(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace ZERO_POINT_PARAMETER, size_t part)
{
    const struct extras extras = {ZERO_POINT, NULL, 0, 0, 0};
    const struct parts one = {part, part + 1};
    product(x, ldx, y, ldy, n, workspace, &extras, one);
}
#endif

#if IS_FUSED
void ENTRY(_fused)(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace, const float *bias,
    float low, float high)
{
    const struct extras extras = {0, bias, 1, low, high};
    product(x, ldx, y, ldy, n, workspace, &extras, ALL_PARTS);
}
#endif
