/* Runs smt.vmadot and smt.vmadot.sp on RISC-V Linux with the vector extension but no matrix unit, or under qemu.
 *
 * Link this file with the kernels. It installs a SIGILL handler before main, so the kernels' object files
 * are the same as for the hardware. With SPC_IME_STATS set in the environment, it prints how many ran.
 */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

enum { MOST_BYTES = 128, OPCODE = 0x2B, DENSE = 0x71, SPARSE = 0x74 };
/* Where Linux puts the header of the vector state, counted from the float registers of a signal's context. */
enum { HEADER_OFFSET = 520, VECTOR_MAGIC = 0x53465457 };

struct saved_vectors {
    uint32_t magic, size;
    unsigned long vstart, vl, vtype, vcsr, vlenb;
    uint8_t *registers;
};

static __thread uint8_t copy[32 * MOST_BYTES];
static unsigned long counts[2];
static struct sigaction earlier_handler;

/* Weak, so that the emulators of two build folders link together. */
__attribute__((weak)) int spc_ime_is_emulated;

#define WITH_VECTORS(text) ".option push\n.option arch, +v\n" text "\n.option pop"
#define ALL_REGISTERS(move) \
    WITH_VECTORS(move " v0, (%0)\n" move " v8, (%1)\n" move " v16, (%2)\n" move " v24, (%3)")
#define QUARTERS(bytes) "r"(copy), "r"(copy + 8 * bytes), "r"(copy + 16 * bytes), "r"(copy + 24 * bytes)

static int level(uint8_t byte, unsigned is_signed)
{
    return is_signed ? (int8_t)byte : byte;
}

/* One row of weights times one row of x. Without masks they are as long as each other. */
static uint32_t dot(const uint8_t *x, const uint8_t *weights, const uint8_t *masks, unsigned depth, unsigned signs)
{
    uint32_t sum = 0;
    for (unsigned k = 0; k < depth; k++) {
        unsigned column = k;
        if (masks) {
            unsigned group = k / 2, bits = masks[group / 2] >> group % 2 * 4 & 15;
            if (__builtin_popcount(bits) != 2)
                continue;
            column = 4 * group + (unsigned)__builtin_ctz(k % 2 ? bits & (bits - 1) : bits);
        }
        sum += (uint32_t)(level(x[column], signs & 2) * level(weights[k], signs & 1));
    }
    return sum;
}

/* Returns 0 if the word is no matrix instruction for registers of this size. */
static int execute(uint32_t word, uint8_t *registers, unsigned bytes)
{
    unsigned function = word >> 25, signs = word >> 12 & 7, vd = word >> 7 & 31, vs1 = word >> 15 & 31;
    unsigned side = bytes == MOST_BYTES ? 8 : 4, depth = bytes / side;
    int is_sparse = (function & ~1u) == SPARSE && bytes == MOST_BYTES;
    const uint8_t *weights = registers + (word >> 20 & 31) * bytes, *masks = NULL;
    if ((word & 0x7F) != OPCODE || signs > 3 || !(is_sparse || (function == DENSE && vd % 2 == 0)))
        return 0;
    if (is_sparse) {
        masks = registers + (function & 1) * bytes + (vd % 2 + vs1 % 2 * 2) * bytes / 4;
        vd &= ~1u;
        vs1 &= ~1u;
    }
    for (unsigned i = 0; i < side; i++) {
        for (unsigned j = 0; j < side; j++) {
            uint8_t *place = registers + vd * bytes + 4 * (side * i + j);
            const uint8_t *x = registers + vs1 * bytes + (i * depth << is_sparse);
            uint32_t sum;
            memcpy(&sum, place, 4);
            sum += dot(x, weights + j * depth, masks ? masks + 4 * j : NULL, depth, signs);
            memcpy(place, &sum, 4);
        }
    }
    __atomic_fetch_add(&counts[is_sparse], 1, __ATOMIC_RELAXED);
    return 1;
}

static void on_illegal_instruction(int signal, siginfo_t *info, void *context)
{
    mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;
    const struct saved_vectors *saved = (const void *)((const char *)&machine->__fpregs + HEADER_OFFSET);
    const uint16_t *start = (const uint16_t *)machine->__gregs[0], *next = start;
    unsigned long bytes, vl, vtype;
    (void)info;
    /* A kernel restores the vector registers from the context. An emulator that does not leaves them live. */
    int are_live = saved->magic != VECTOR_MAGIC;
    __asm__ volatile(WITH_VECTORS("csrr %0, vlenb\ncsrr %1, vl\ncsrr %2, vtype") : "=r"(bytes), "=r"(vl), "=r"(vtype));
    if (bytes == 32 || bytes == MOST_BYTES) {
        __asm__ volatile(ALL_REGISTERS("vs8r.v") : : QUARTERS(bytes) : "memory");
        /* A trap costs far more than an instruction, so one trap serves a whole run of them. */
        while ((next[0] & 0x7F) == OPCODE &&
               execute(next[0] | (uint32_t)next[1] << 16, are_live ? copy : saved->registers, (unsigned)bytes))
            next += 2;
        __asm__ volatile(ALL_REGISTERS("vl8re8.v") : : QUARTERS(bytes) : "memory");
        __asm__ volatile(WITH_VECTORS("vsetvl zero, %0, %1") : : "r"(vl), "r"(vtype));
    }
    /* If it was another's, it traps again, and then to whoever handled that before. */
    if (next == start)
        sigaction(signal, &earlier_handler, NULL);
    machine->__gregs[0] = (unsigned long)next;
}

static void print_counts(void)
{
    fprintf(stderr, "ime: vmadot %lu vmadot.sp %lu\n", counts[0], counts[1]);
}

__attribute__((constructor(101))) static void install(void)
{
    struct sigaction action;
    if (spc_ime_is_emulated)
        return;
    spc_ime_is_emulated = 1;
    memset(&action, 0, sizeof action);
    action.sa_sigaction = on_illegal_instruction;
    action.sa_flags = SA_SIGINFO;
    sigaction(SIGILL, &action, &earlier_handler);
    if (getenv("SPC_IME_STATS"))
        atexit(print_counts);
}
