/* Reads images of 3 x 16 x 16 floats from standard input, and prints the scores of each. */
#include <stdio.h>

#include "spc.h"

enum { PIXELS = 3 * 16 * 16, CLASSES = 8 };

int main(void)
{
    static _Alignas(64) char arena[SPC_MODEL_ARENA];
    float image[PIXELS], scores[CLASSES];
    while (fread(image, sizeof image, 1, stdin) == 1) {
        if (spc_model(image, scores, arena) != 0)
            return 1;
        for (int at = 0; at < CLASSES; at++)
            printf("%.7f%c", scores[at], at + 1 < CLASSES ? ' ' : '\n');
    }
    return 0;
}
