/* Reads a model's raw inputs. Writes its outputs from one thread, from pools, and with each step's parts backwards. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "spc.h"
#include "spc_threads.h"

static _Alignas(64) char arena[SPC_MODEL_ARENA];

static void backwards(void *pool, size_t count, void (*task)(void *job, size_t index), void *job)
{
    (void)pool;
    while (count--)
        task(job, count);
}

int main(void)
{
    void *inputs[SPC_MODEL_INPUTS], *outputs[SPC_MODEL_OUTPUTS];
    for (size_t at = 0; at < SPC_MODEL_INPUTS; at++)
        if (!fread(inputs[at] = malloc(spc_model_inputs[at].bytes), spc_model_inputs[at].bytes, 1, stdin))
            return 9;
    for (size_t way = 0; way < WAYS; way++) {
        const void *const *given = (const void *const *)inputs;
        void *pool = way > 1 ? spc_threads_start(way) : NULL;
        memset(arena, 0xFF, sizeof arena);
        for (size_t at = 0; at < SPC_MODEL_OUTPUTS; at++)
            outputs[at] = calloc(1, spc_model_outputs[at].bytes);
        const int status = way ? spc_model_parallel(given, outputs, arena, pool ? spc_threads_for : backwards, pool)
                               : spc_model_run(given, outputs, arena);
        if (status)
            return status;
        spc_threads_stop(pool);
        for (size_t at = 0; at < SPC_MODEL_OUTPUTS; at++)
            fwrite(outputs[at], spc_model_outputs[at].bytes, 1, stdout);
    }
    return 0;
}
