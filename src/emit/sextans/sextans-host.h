/* The host's side of C = alpha A B + beta C on Sextans. B and C are row-major, with n columns.
 *
 * Call sextans_pack_b once. Then for each launch in order: sextans_pack_c, the kernel, sextans_unpack_c.
 * A map is the contents of NAME.row_map.bin or NAME.col_map.bin, or null if the layer has none.
 * Functions that return int give 0, or -1 if a map is missing or n is too large.
 */
#ifndef SEXTANS_HOST_H
#define SEXTANS_HOST_H

#include <stddef.h>
#include <stdint.h>

#define SEXTANS_B_CHANNELS 4
#define SEXTANS_C_CHANNELS 8

#ifdef __cplusplus
extern "C" {
#endif

/* One panel of stored rows. */
struct sextans_launch {
    size_t first_row;
    int32_t rows, cycles;
    size_t a_offset, a_words; /* its part of each NAME.aN.bin, in uint64_t */
    size_t q_offset, q_words; /* its part of NAME.q.bin, in int32_t */
};

struct sextans_layer {
    size_t rows, cols, stored_rows;
    int32_t stored_cols, windows;
    int has_row_map, has_col_map;
    size_t launch_count;
    const struct sextans_launch *launches;
};

/* The kernel's scalar arguments, in its order. */
struct sextans_scalars {
    int32_t windows, cycles, m, k;
    int32_t repeats_and_n; /* 1 << 16, plus n rounded up to a multiple of 8 */
    int32_t alpha_bits, beta_bits;
};

int sextans_get_scalars(const struct sextans_layer *layer, size_t launch, size_t n, float alpha, float beta,
                        struct sextans_scalars *scalars);

/* The floats that each channel of B, and of a launch's C, must have room for. */
size_t sextans_b_floats(const struct sextans_layer *layer, size_t n);
size_t sextans_c_floats(const struct sextans_layer *layer, size_t launch, size_t n);

int sextans_pack_b(const struct sextans_layer *layer, const uint32_t *col_map, const float *b, size_t ldb, size_t n,
                   float *const channels[SEXTANS_B_CHANNELS]);

/* Lays out the initial C. Under a row map that is all zeros, and sextans_unpack_c applies beta instead. */
void sextans_pack_c(const struct sextans_layer *layer, size_t launch, const float *c, size_t ldc, size_t n,
                    float *const channels[SEXTANS_C_CHANNELS]);

/* Takes a launch's result into C, adding the pieces of split rows together. */
int sextans_unpack_c(const struct sextans_layer *layer, size_t launch, const uint32_t *row_map, float beta,
                     float *const channels[SEXTANS_C_CHANNELS], float *c, size_t ldc, size_t n);

#ifdef __cplusplus
}
#endif

#endif
