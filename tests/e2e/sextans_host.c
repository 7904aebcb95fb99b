/* A host for the layer w, with the test vectors in v/ standing in for the FPGA. B and C come on standard input. */
#include <assert.h>
#include <stdio.h>
#include <string.h>

#include "spc.h"

enum { N = 11, ROOM = 4096 };

static float b[SPC_W_COLS * N], c[SPC_W_ROWS * N], memory[8][ROOM], expected[ROOM];
static uint32_t row_map[ROOM];

static void load(const char *array, int channel, size_t offset, size_t count, float *to)
{
    char path[32];
    sprintf(path, "v/w.%s%d.bin", array, channel);
    FILE *file = fopen(path, "rb");
    assert(file && count <= ROOM && fseek(file, (long)(4 * offset), SEEK_SET) == 0);
    assert(fread(to, 4, count, file) == count);
    fclose(file);
}

int main(void)
{
    float *channels[8];
    for (int channel = 0; channel < 8; channel++)
        channels[channel] = memory[channel];
    assert(fread(b, sizeof b, 1, stdin) == 1 && fread(c, sizeof c, 1, stdin) == 1);
    if (spc_w.has_row_map) {
        assert(fread(row_map, 4, ROOM, fopen("out/w.row_map.bin", "rb")) == spc_w.stored_rows);
        assert(sextans_unpack_c(&spc_w, 0, NULL, 0.5f, channels, c, N, N) == -1);
    }

    assert(sextans_pack_b(&spc_w, NULL, b, N, N, channels) == 0);
    for (int channel = 0; channel < SEXTANS_B_CHANNELS; channel++) {
        load("b", channel, 0, sextans_b_floats(&spc_w, N), expected);
        assert(memcmp(memory[channel], expected, 4 * sextans_b_floats(&spc_w, N)) == 0);
    }
    for (size_t launch = 0, offset = 0; launch < SPC_W_LAUNCHES; launch++) {
        struct sextans_scalars s;
        size_t floats = sextans_c_floats(&spc_w, launch, N);
        assert(sextans_get_scalars(&spc_w, launch, N, 2, 0.5f, &s) == 0);
        fprintf(stderr, "%d %d %d %d %d %d %d\n", s.windows, s.cycles, s.m, s.k, s.repeats_and_n, s.alpha_bits, s.beta_bits);
        sextans_pack_c(&spc_w, launch, c, N, N, channels);
        for (int channel = 0; channel < SEXTANS_C_CHANNELS; channel++) {
            load("c_in", channel, offset, floats, expected);
            assert(memcmp(memory[channel], expected, 4 * floats) == 0);
            load("c", channel, offset, floats, memory[channel]);
        }
        assert(sextans_unpack_c(&spc_w, launch, row_map, 0.5f, channels, c, N, N) == 0);
        offset += floats;
    }
    return fwrite(c, sizeof c, 1, stdout) != 1;
}
