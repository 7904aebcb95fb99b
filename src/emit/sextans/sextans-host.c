#include "sextans-host.h"

#include <string.h>

#define UNUSED UINT32_MAX

static size_t round_up(size_t number, size_t step)
{
    return (number + step - 1) / step * step;
}

/* The floats that 8 columns take in one channel. */
static size_t b_strip(const struct sextans_layer *layer)
{
    return 2 * round_up((size_t)layer->stored_cols, 8);
}

static size_t c_strip(const struct sextans_launch *launch)
{
    return round_up((size_t)launch->rows, 16);
}

static float *c_element(const struct sextans_launch *launch, float *const channels[], size_t row, size_t j)
{
    return &channels[row % 8][j / 8 * c_strip(launch) + row / 8 * 8 + j % 8];
}

int sextans_get_scalars(const struct sextans_layer *layer, size_t launch, size_t n, float alpha, float beta,
                        struct sextans_scalars *scalars)
{
    if (n > 0xFFF8)
        return -1;
    scalars->windows = layer->windows;
    scalars->cycles = layer->launches[launch].cycles;
    scalars->m = layer->launches[launch].rows;
    scalars->k = layer->stored_cols;
    scalars->repeats_and_n = (int32_t)(0x10000 + round_up(n, 8));
    memcpy(&scalars->alpha_bits, &alpha, sizeof alpha);
    memcpy(&scalars->beta_bits, &beta, sizeof beta);
    return 0;
}

size_t sextans_b_floats(const struct sextans_layer *layer, size_t n)
{
    return round_up(b_strip(layer) * ((n + 7) / 8), 1024);
}

size_t sextans_c_floats(const struct sextans_layer *layer, size_t launch, size_t n)
{
    return round_up(c_strip(&layer->launches[launch]) * ((n + 7) / 8), 1024);
}

int sextans_pack_b(const struct sextans_layer *layer, const uint32_t *col_map, const float *b, size_t ldb, size_t n,
                   float *const channels[SEXTANS_B_CHANNELS])
{
    if (layer->has_col_map && !col_map)
        return -1;
    for (size_t channel = 0; channel < SEXTANS_B_CHANNELS; channel++)
        memset(channels[channel], 0, sextans_b_floats(layer, n) * sizeof(float));
    for (size_t k = 0; k < (size_t)layer->stored_cols; k++) {
        size_t input = layer->has_col_map ? col_map[k] : k;
        for (size_t j = 0; j < n && input != UNUSED; j++)
            channels[j / 2 % 4][j / 8 * b_strip(layer) + k / 8 * 16 + j % 2 * 8 + k % 8] = b[input * ldb + j];
    }
    return 0;
}

void sextans_pack_c(const struct sextans_layer *layer, size_t launch, const float *c, size_t ldc, size_t n,
                    float *const channels[SEXTANS_C_CHANNELS])
{
    const struct sextans_launch *panel = &layer->launches[launch];
    for (size_t channel = 0; channel < SEXTANS_C_CHANNELS; channel++)
        memset(channels[channel], 0, sextans_c_floats(layer, launch, n) * sizeof(float));
    for (size_t row = 0; row < (size_t)panel->rows && !layer->has_row_map; row++)
        for (size_t j = 0; j < n; j++)
            *c_element(panel, channels, row, j) = c[(panel->first_row + row) * ldc + j];
}

int sextans_unpack_c(const struct sextans_layer *layer, size_t launch, const uint32_t *row_map, float beta,
                     float *const channels[SEXTANS_C_CHANNELS], float *c, size_t ldc, size_t n)
{
    const struct sextans_launch *panel = &layer->launches[launch];
    if (layer->has_row_map && !row_map)
        return -1;
    /* An output may have several stored rows or none, and beta must apply to it once. */
    for (size_t row = 0; row < layer->rows && layer->has_row_map && launch == 0; row++)
        for (size_t j = 0; j < n; j++)
            c[row * ldc + j] *= beta;
    for (size_t row = 0; row < (size_t)panel->rows; row++) {
        size_t output = layer->has_row_map ? row_map[panel->first_row + row] : panel->first_row + row;
        for (size_t j = 0; j < n && output != UNUSED; j++) {
            float piece = *c_element(panel, channels, row, j);
            c[output * ldc + j] = layer->has_row_map ? c[output * ldc + j] + piece : piece;
        }
    }
    return 0;
}
