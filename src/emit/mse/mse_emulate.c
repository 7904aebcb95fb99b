/* Runs MSE kernels on RISC-V Linux without the engine, or under qemu.
 *
 * Link this file with the kernels. It installs a SIGILL handler before main, which decodes and
 * executes each MSE instruction, so the kernels' object files are the same as for the hardware.
 * With SPC_MSE_STATS set in the environment, it prints how many of each kind ran.
 *
 * Build it without V: not every kernel or emulator saves vector state for a signal handler.
 * The vector cryptography extensions use MSE's opcode too. On a core that has them, an MSE
 * instruction may run as one of those and never reach this handler.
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

enum { T = MSE_TILE, VALUES = T * T, BYTES = 4 * VALUES };

/* Each thread has an engine of its own. */
static __thread float matrix[32][VALUES];
static __thread uint8_t mask[BYTES];

enum kind { LOADS, STORES, MMACF, OTHER, KINDS, ILLEGAL };
static unsigned long counts[KINDS];
static struct sigaction earlier_handler;

/* Weak, so that the emulators of two build folders link together and can compare their tiles. */
__attribute__((weak)) int spc_mse_tile;

static enum kind move_rows(float *tile, uintptr_t address, uintptr_t stride, int is_store)
{
    for (int row = 0; row < T; row++, address += stride) {
        if (is_store)
            memcpy((void *)address, tile + row * T, 4 * T);
        else
            memcpy(tile + row * T, (const void *)address, 4 * T);
    }
    return is_store ? STORES : LOADS;
}

static enum kind multiply_add(float *sum, const float *a, const float *b)
{
    float result[VALUES];
    for (int i = 0; i < T; i++) {
        for (int j = 0; j < T; j++) {
            float value = sum[i * T + j];
            for (int k = 0; k < T; k++)
                value += a[i * T + k] * b[j * T + k];
            result[i * T + j] = value;
        }
    }
    memcpy(sum, result, BYTES);
    return MMACF;
}

/* A byte holds the four indices of two groups, and becomes the mask byte of those groups. */
static enum kind set_mask(const float *tile)
{
    const uint8_t *indices = (const uint8_t *)tile;
    for (int at = 0; at < BYTES; at++) {
        unsigned a = indices[at] & 3, b = indices[at] >> 2 & 3, c = indices[at] >> 4 & 3, d = indices[at] >> 6;
        if (a == b || c == d)
            return ILLEGAL;
        mask[at] = (uint8_t)(1u << a | 1u << b | 16u << c | 16u << d);
    }
    return OTHER;
}

static enum kind shift_mask(unsigned bytes)
{
    unsigned dropped = bytes < BYTES ? bytes : BYTES;
    memmove(mask, mask + dropped, BYTES - dropped);
    memset(mask + BYTES - dropped, 0, dropped);
    return OTHER;
}

static enum kind spread(float *first, float *second)
{
    float packed[VALUES];
    memcpy(packed, first, BYTES);
    for (int bit = 0, next = 0; bit < 2 * VALUES; bit++) {
        float *result = bit < VALUES ? first + bit : second + bit - VALUES;
        *result = (mask[bit / 8] >> bit % 8 & 1) && next < VALUES ? packed[next++] : 0.0f;
    }
    return OTHER;
}

static enum kind execute(uint32_t word, const unsigned long *x)
{
    unsigned rd = word >> 7 & 31, rs1 = word >> 15 & 31, rs2 = word >> 20 & 31;
    /* The saved registers have the program counter in the place of x0. */
    uintptr_t a = rs1 ? x[rs1] : 0, b = rs2 ? x[rs2] : 0;
    uint32_t low_bits = (uint32_t)a;
    unsigned funct7 = word >> 25, funct3 = word >> 12 & 7;
    switch (funct7 << 4 | funct3) {
    case 0x110:
    case 0x111:
        return rs2 == 0 ? move_rows(matrix[rd], a, 4 * T, funct3 == 1) : ILLEGAL;
    case 0x114:
    case 0x115:
        return move_rows(matrix[rd], a, b, funct3 == 5);
    case 0x210:
        if (rs2 != 1)
            return ILLEGAL;
        for (int at = 0; at < VALUES; at++)
            memcpy(&matrix[rd][at], &low_bits, 4);
        return OTHER;
    case 0x350:
        return multiply_add(matrix[rd], matrix[rs1], matrix[rs2]);
    case 0x351:
    case 0x352:
        for (int at = 0; at < VALUES; at++)
            matrix[rd][at] = matrix[rs1][at] + (funct3 == 1 ? matrix[rs2][at] : -matrix[rs2][at]);
        return OTHER;
    case 0x410:
        return rs1 == 2 && rs2 == 4 ? set_mask(matrix[rd]) : ILLEGAL;
    case 0x411:
        return shift_mask(rs1 + 32 * rs2);
    case 0x412:
        return spread(matrix[rd], matrix[rs1]);
    default:
        return ILLEGAL;
    }
}

static void on_illegal_instruction(int signal, siginfo_t *info, void *context)
{
    unsigned long *x = ((ucontext_t *)context)->uc_mcontext.__gregs;
    const uint16_t *start = (const uint16_t *)x[0], *next = start;
    (void)info;
    /* A trap costs far more than an instruction, so one trap serves a whole run of them. */
    while ((next[0] & 0x7F) == 0x77) {
        enum kind kind = execute(next[0] | (uint32_t)next[1] << 16, x);
        if (kind == ILLEGAL)
            break;
        __atomic_fetch_add(&counts[kind], 1, __ATOMIC_RELAXED);
        next += 2;
    }
    /* If it was not MSE's, it traps again, and then to whoever handled that before. */
    if (next == start)
        sigaction(signal, &earlier_handler, NULL);
    x[0] = (unsigned long)next;
}

static void print_counts(void)
{
    fprintf(stderr, "mse: loads %lu stores %lu mmacf %lu other %lu\n", counts[LOADS], counts[STORES], counts[MMACF],
            counts[OTHER]);
}

__attribute__((constructor(101))) static void install(void)
{
    struct sigaction action;
    if (spc_mse_tile == T)
        return;
    if (spc_mse_tile != 0) {
        fprintf(stderr, "mse_emulate.c: kernels for tiles of %d and of %d cannot share a program\n", spc_mse_tile, T);
        abort();
    }
    spc_mse_tile = T;
    memset(&action, 0, sizeof action);
    action.sa_sigaction = on_illegal_instruction;
    action.sa_flags = SA_SIGINFO;
    sigaction(SIGILL, &action, &earlier_handler);
    if (getenv("SPC_MSE_STATS"))
        atexit(print_counts);
}
