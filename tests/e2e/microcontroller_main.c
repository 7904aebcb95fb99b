/* Runs a whole model with no libc: raw inputs from standard input, and raw outputs to standard output. */
#include <stddef.h>

#include "spc.h"

#ifdef __arm__
enum { EXIT = 1, READ = 3, WRITE = 4 };
/* The number belongs in r7, which may be the frame pointer. */
#define TRAP "push {r7}\n mov r7, r3\n svc 0\n pop {r7}"
#define NUMBER "r3"
#define ARGUMENT(index) "r" #index
#else
enum { EXIT = 93, READ = 63, WRITE = 64 };
#define TRAP "ecall"
#define NUMBER "a7"
#define ARGUMENT(index) "a" #index
#endif

static long system_call(long number, long first, long second, long third)
{
    register long n __asm__(NUMBER) = number, a __asm__(ARGUMENT(0)) = first;
    register long b __asm__(ARGUMENT(1)) = second, c __asm__(ARGUMENT(2)) = third;
    __asm__ volatile(TRAP : "+r"(a) : "r"(n), "r"(b), "r"(c) : "memory");
    return a;
}

/* A freestanding compiler may call these two. */
void *memset(void *to, int value, size_t count)
{
    for (volatile char *byte = to; count--;)
        *byte++ = value;
    return to;
}

void *memcpy(void *to, const void *from, size_t count)
{
    for (size_t at = 0; at < count; at++)
        ((volatile char *)to)[at] = ((const char *)from)[at];
    return to;
}

/* The arena and the outputs start as paint, and the guard after each must come back as paint. */
enum { TENSORS = SPC_MODEL_INPUTS + SPC_MODEL_OUTPUTS, GUARD = 64, PAINT = 0x5A, OVERRAN = 100 };
static _Alignas(64) char arena[SPC_MODEL_ARENA + GUARD], tensors[TENSORS][TENSOR_BYTES + GUARD];

static void check_guard(const char *guard)
{
    for (int at = 0; at < GUARD; at++)
        if (guard[at] != PAINT)
            system_call(EXIT, OVERRAN, 0, 0);
}

void _start(void)
{
    void *pointers[TENSORS], **outputs = pointers + SPC_MODEL_INPUTS;
    for (int at = 0; at < TENSORS; at++)
        pointers[at] = tensors[at];
    for (;;) {
        memset(arena, PAINT, sizeof arena);
        memset(tensors, PAINT, sizeof tensors);
        for (int at = 0; at < SPC_MODEL_INPUTS; at++)
            if (system_call(READ, 0, (long)pointers[at], spc_model_inputs[at].bytes) <= 0)
                system_call(EXIT, 0, 0, 0);
        int status = spc_model_run((const void *const *)pointers, outputs, arena);
        if (status)
            system_call(EXIT, status, 0, 0);
        for (int at = 0; at < SPC_MODEL_OUTPUTS; at++) {
            system_call(WRITE, 1, (long)outputs[at], spc_model_outputs[at].bytes);
            check_guard(tensors[SPC_MODEL_INPUTS + at] + spc_model_outputs[at].bytes);
        }
        check_guard(arena + SPC_MODEL_ARENA);
    }
}
