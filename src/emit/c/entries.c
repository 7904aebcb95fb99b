void ENTRY()(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace ZERO_POINT_PARAMETER)
{
    const struct extras extras = {ZERO_POINT, NULL, 0, 0, 0};
    product(x, ldx, y, ldy, n, workspace, &extras);
}

#if IS_FUSED
void ENTRY(_fused)(const input *x, size_t ldx, output *y, size_t ldy, size_t n, void *workspace, const float *bias,
    float low, float high)
{
    const struct extras extras = {0, bias, 1, low, high};
    product(x, ldx, y, ldy, n, workspace, &extras);
}
#endif
