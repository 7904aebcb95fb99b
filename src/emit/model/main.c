/* Reads the model's raw inputs from standard input until it ends, and writes its raw outputs.
 * With --time, it also prints the mean time of each step on standard error.
 */
#ifndef _POSIX_C_SOURCE
#define _POSIX_C_SOURCE 199309L
#endif

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

#include "model.h"

enum { ALIGNMENT = 64, BAD_DATA = 1, BAD_USE = 2, WRONG_CORE = 3 };

static const char *const step_names[] = {
    /* steps */
    NULL,
};

static void *inputs[SPC_MODEL_INPUTS + 1];
static void *outputs[SPC_MODEL_OUTPUTS + 1];
static double step_microseconds[SPC_MODEL_STEPS + 1];
/* Kept so that the arena's block stays reachable. */
static char *volatile arena_block;

static void fail(int status, const char *what, const char *name) {
    fprintf(stderr, "error: %s%s\n", what, name);
    exit(status);
}

static void *allocate(size_t bytes, const char *name) {
    void *block = malloc(bytes + 1);
    if (!block) fail(BAD_USE, "no memory for ", name);
    return block;
}

static double microseconds(void) {
#ifdef _WIN32
    /* On Windows, this is the time that has passed. */
    return 1e6 * (double)clock() / CLOCKS_PER_SEC;
#else
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e6 * (double)now.tv_sec + 1e-3 * (double)now.tv_nsec;
#endif
}

/* In text mode, Windows changes the ends of lines, and takes the byte 26 for the end of the input. */
static void use_binary_streams(void) {
#ifdef _WIN32
    if (_setmode(_fileno(stdin), _O_BINARY) == -1 || _setmode(_fileno(stdout), _O_BINARY) == -1)
        fail(BAD_USE, "cannot make the standard streams binary", "");
#endif
}

static int has_more_input(void) {
    return ungetc(getchar(), stdin) != EOF;
}

static int run_timed(void *arena) {
    for (size_t step = 0; step_names[step]; step++) {
        double start = microseconds();
        int status = spc_model_steps((const void *const *)inputs, outputs, arena, step, step + 1);
        step_microseconds[step] += microseconds() - start;
        if (status) return status;
    }
    return 0;
}

static void run_once(void *arena, int is_timed) {
    for (int index = 0; index != SPC_MODEL_INPUTS; index++) {
        const spc_tensor *input = &spc_model_inputs[index];
        if (fread(inputs[index], 1, input->bytes, stdin) != input->bytes)
            fail(BAD_USE, "standard input ends inside ", input->name);
    }
    int status = is_timed ? run_timed(arena) : spc_model_run((const void *const *)inputs, outputs, arena);
    if (status == SPC_WRONG_CORE) fail(WRONG_CORE, "this core's VLEN is not the one that the code needs", "");
    if (status == SPC_NAN_INPUT) fail(BAD_DATA, "the data holds a NaN", "");
    if (status) fail(BAD_DATA, "the data holds an index that is out of range", "");
    for (int index = 0; index != SPC_MODEL_OUTPUTS; index++)
        fwrite(outputs[index], 1, spc_model_outputs[index].bytes, stdout);
    if (fflush(stdout) || ferror(stdout)) fail(BAD_USE, "cannot write the outputs", "");
}

static void print_times(unsigned long runs) {
    double total = 0;
    for (unsigned long step = 0; step_names[step]; step++) {
        double mean = step_microseconds[step] / (double)runs;
        fprintf(stderr, "step %3lu %12.1f us  %s\n", step, mean, step_names[step]);
        total += mean;
    }
    fprintf(stderr, "total    %12.1f us  the mean of %lu runs\n", total, runs);
}

int main(int count, char **arguments) {
    int is_timed = count == 2 && strcmp(arguments[1], "--time") == 0;
    if (count > 1 && !is_timed) fail(BAD_USE, "the only option is --time", "");
    use_binary_streams();

    size_t input_bytes = 0;
    for (int index = 0; index != SPC_MODEL_INPUTS; index++) {
        inputs[index] = allocate(spc_model_inputs[index].bytes, spc_model_inputs[index].name);
        input_bytes += spc_model_inputs[index].bytes;
    }
    for (int index = 0; index != SPC_MODEL_OUTPUTS; index++)
        outputs[index] = allocate(spc_model_outputs[index].bytes, spc_model_outputs[index].name);
    arena_block = allocate((size_t)SPC_MODEL_ARENA + ALIGNMENT, "the arena");
    void *arena = arena_block + ALIGNMENT - (uintptr_t)arena_block % ALIGNMENT;

    unsigned long runs = 0;
    /* A model that reads nothing runs once. */
    for (; input_bytes ? has_more_input() : runs == 0; runs++) run_once(arena, is_timed);
    if (ferror(stdin)) fail(BAD_USE, "cannot read the inputs", "");
    if (is_timed && runs) print_times(runs);
    return 0;
}
