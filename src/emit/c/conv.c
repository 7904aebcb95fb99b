void ENTRY(_conv)(const input *x, output *y, size_t height, size_t width, void *workspace ZERO_POINT_PARAMETER)
{
    const struct extras extras = {ZERO_POINT, BIAS, 0, 0, 0};
    convolve(x, y, height, width, workspace, &extras);
}

#if IS_FUSED
void ENTRY(_conv_fused)(const input *x, output *y, size_t height, size_t width, void *workspace, float low, float high)
{
    const struct extras extras = {0, BIAS, 1, low, high};
    convolve(x, y, height, width, workspace, &extras);
}
#endif
