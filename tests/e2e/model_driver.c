/* Calls a whole model under hostile conditions.
 *
 * Standard input holds a struct port for each input and output. Then come calls: a placement, and the raw inputs.
 * Each call writes its status as an int32_t, and the raw outputs.
 * Inputs are read-only. The arena and the outputs start as garbage, and what lies around them must come back untouched.
 */
#include "guarded.h"
#include "spc.h"

enum { TENSORS = SPC_MODEL_INPUTS + SPC_MODEL_OUTPUTS, ARENA_ALIGNMENT = 64 };
/* The model's 4 KiB, and the frames between `main` and it. */
#ifndef MODEL_STACK
#define MODEL_STACK 4096
#endif
enum { MOST_STACK = MODEL_STACK + 320, PAINTED_WORDS = 8192 };
#define PAINT UINT32_C(0x5EA1ED00)

/* Where each tensor lies: against the guard page before it or after it, or aligned to no more than an element. */
enum { AT_START, AT_END, ASKEW };

struct port {
    uint32_t bytes, element_bytes;
};

struct outcome {
    long has_changed_registers, status;
};

#ifdef __riscv
/* In checked_call.S. */
struct outcome checked_call(const void *const *, void *const *, void *, long, long, long, long, void *);
#define CALL(inputs, outputs, arena) checked_call(inputs, outputs, arena, 0, 0, 0, 0, spc_model_run)
#else
#define CALL(inputs, outputs, arena) ((struct outcome){ .status = spc_model_run(inputs, outputs, arena) })
#endif

/* Returns 0 if the input ends first. */
static int receive(void *data, size_t bytes)
{
    for (long got; bytes; bytes -= got, data = (char *)data + got)
        if ((got = read(0, data, bytes)) <= 0)
            return 0;
    return 1;
}

static void send(const void *data, size_t bytes)
{
    for (long sent; bytes; bytes -= sent, data = (const char *)data + sent)
        require((sent = write(1, data, bytes)) > 0, "cannot write");
}

/* As floats, the garbage is NaN, huge, or tiny and negative. */
static struct region placed(size_t bytes, size_t alignment, uint32_t placement)
{
    static const unsigned char garbage[] = { [AT_START] = 0x7E, [AT_END] = POISON, [ASKEW] = 0x81 };
    size_t skew = placement == ASKEW ? alignment : 0;
    struct region region = guarded(skew + bytes, alignment, placement == AT_END);
    region.data += skew;
    memset(region.data, garbage[placement], bytes);
    return region;
}

static void release_untouched(struct region region, size_t bytes, const char *what)
{
    memset(region.data, POISON, bytes);
    require_poison(region, what);
    release(region);
}

/* Paints the stack below its caller's frame, and returns the lowest address. */
static __attribute__((noinline)) uintptr_t paint_stack(void)
{
    volatile uint32_t words[PAINTED_WORDS];
    for (size_t at = 0; at < PAINTED_WORDS; at++)
        words[at] = PAINT;
    volatile uintptr_t lowest = (uintptr_t)words;
    return lowest;
}

static int32_t call_model(void *const *tensors, void *arena)
{
    const volatile uint32_t *painted = (uint32_t *)paint_stack();
    struct outcome outcome = CALL((const void *const *)tensors, tensors + SPC_MODEL_INPUTS, arena);
    size_t unused = 0;
    while (unused < PAINTED_WORDS && painted[unused] == PAINT)
        unused++;
    require(!outcome.has_changed_registers, "a callee-saved register changed");
    /* An emulator's signal handler shares the stack. */
    require(IS_EMULATED || (PAINTED_WORDS - unused) * sizeof *painted <= MOST_STACK, "it took over 4 KiB of stack");
    return outcome.status;
}

int main(void)
{
    struct port ports[TENSORS];
    require(receive(ports, sizeof ports), "the ports are cut short");
    for (uint32_t placement; receive(&placement, sizeof placement);) {
        struct region regions[TENSORS], arena = placed(SPC_MODEL_ARENA, ARENA_ALIGNMENT, placement);
        void *tensors[TENSORS];
        for (int at = 0; at < TENSORS; at++) {
            regions[at] = placed(ports[at].bytes, ports[at].element_bytes, placement);
            tensors[at] = regions[at].data;
        }
        for (int at = 0; at < SPC_MODEL_INPUTS; at++) {
            require(receive(tensors[at], ports[at].bytes), "an input is cut short");
            mprotect(regions[at].base, regions[at].pages, PROT_READ);
        }

        int32_t status = call_model(tensors, arena.data);

        send(&status, sizeof status);
        for (int at = 0; at < SPC_MODEL_INPUTS; at++)
            release(regions[at]);
        for (int at = SPC_MODEL_INPUTS; at < TENSORS; at++) {
            send(tensors[at], ports[at].bytes);
            release_untouched(regions[at], ports[at].bytes, "it wrote outside an output");
        }
        release_untouched(arena, SPC_MODEL_ARENA, "it wrote outside the arena");
    }
    return 0;
}
