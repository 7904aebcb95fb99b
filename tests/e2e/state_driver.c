/* Runs a streaming model with one buffer for each state, and writes its outputs after each frame.
 * Input 0 comes from standard input. Every other input is a state, which is also the output of its number.
 */
#include <stdio.h>
#include <stdlib.h>

#include "spc.h"

static _Alignas(64) char arena[SPC_MODEL_ARENA];

#ifdef SPC_MODEL_CORES
static void backwards(void *pool, size_t parts, void (*task)(void *, size_t), void *job) {
    (void)pool;
    while (parts--) task(job, parts);
}
#define RUN(inputs, outputs) spc_model_parallel(inputs, outputs, arena, backwards, NULL)
#else
#define RUN(inputs, outputs) spc_model_run(inputs, outputs, arena)
#endif

int main(void) {
    void *frame = malloc(spc_model_inputs[0].bytes);
    const void *inputs[SPC_MODEL_INPUTS];
    void *outputs[SPC_MODEL_OUTPUTS];
    for (int index = 0; index < SPC_MODEL_OUTPUTS; index++)
        inputs[index] = outputs[index] = calloc(1, spc_model_outputs[index].bytes);
    inputs[0] = frame;
    while (fread(frame, spc_model_inputs[0].bytes, 1, stdin) == 1) {
        if (RUN(inputs, outputs)) return 1;
        for (int index = 0; index < SPC_MODEL_OUTPUTS; index++)
            fwrite(outputs[index], 1, spc_model_outputs[index].bytes, stdout);
    }
    return 0;
}
