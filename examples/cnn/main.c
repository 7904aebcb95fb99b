/* Reads images of 3 x 16 x 16 floats from standard input, and prints the scores of each. */
#include <stdio.h>

#include "spc.h"

#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum {
    SIDE = 16,
    /* Only `down` changes the size. */
    SMALL = SPC_DOWN_CONV_WIDTH(SIDE),
    LARGEST = MAX(SPC_STEM_CONV_OUTPUTS * SIDE * SIDE, SPC_GROUPED_CONV_OUTPUTS * SMALL * SMALL),
    WORKSPACE = MAX(MAX(MAX(SPC_STEM_CONV_WORKSPACE_MAX, SPC_DOWN_CONV_WORKSPACE_MAX),
                        MAX(SPC_DEPTHWISE_CONV_WORKSPACE_MAX, SPC_GROUPED_CONV_WORKSPACE_MAX)),
                    SPC_HEAD_WORKSPACE_MAX),
};

static void relu(float *values, size_t count)
{
    for (size_t at = 0; at < count; at++)
        values[at] = MAX(values[at], 0);
}

static void infer(const float *image, float *scores)
{
    static _Alignas(64) char workspace[WORKSPACE];
    static float even[LARGEST], odd[LARGEST];
    float features[SPC_HEAD_COLS] = {0};

    spc_stem_conv(image, even, SIDE, SIDE, workspace);
    relu(even, SPC_STEM_CONV_OUTPUTS * SIDE * SIDE);
    spc_down_conv(even, odd, SIDE, SIDE, workspace);
    relu(odd, SPC_DOWN_CONV_OUTPUTS * SMALL * SMALL);
    spc_depthwise_conv(odd, even, SMALL, SMALL, workspace);
    relu(even, SPC_DEPTHWISE_CONV_OUTPUTS * SMALL * SMALL);
    spc_grouped_conv(even, odd, SMALL, SMALL, workspace);
    relu(odd, SPC_GROUPED_CONV_OUTPUTS * SMALL * SMALL);

    for (size_t at = 0; at < SPC_HEAD_COLS * SMALL * SMALL; at++)
        features[at / (SMALL * SMALL)] += odd[at] / (SMALL * SMALL);
    spc_head(features, SPC_HEAD_COLS, scores, SPC_HEAD_ROWS, 1, workspace);
    for (size_t row = 0; row < SPC_HEAD_ROWS; row++)
        scores[row] += spc_head_bias[row];
}

int main(void)
{
    float image[SPC_STEM_CONV_CHANNELS * SIDE * SIDE], scores[SPC_HEAD_ROWS];
    while (fread(image, sizeof image, 1, stdin) == 1) {
        infer(image, scores);
        for (size_t row = 0; row < SPC_HEAD_ROWS; row++)
            printf("%.7f%c", scores[row], row + 1 < SPC_HEAD_ROWS ? ' ' : '\n');
    }
    return 0;
}
