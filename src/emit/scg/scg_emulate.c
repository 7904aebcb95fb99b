/* Runs SCG kernels on RISC-V Linux without the unit, or under qemu.
 *
 * Link this file with the kernels. It installs a SIGILL handler before main, which executes each SCG instruction.
 */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <ucontext.h>

enum { LANES = 8, BYTES = 2 * LANES, OPCODE = 0x0b };
enum { LDVALIDX, VSMV, LDPRF, VSMUL, STPS, MERGE, STRES };

/* Each thread has a unit of its own. */
static __thread uint16_t vectors[4][LANES], slots[4][LANES];
static struct sigaction earlier_handler;

/* Weak, so that the emulators of two build folders link together and install one handler. */
__attribute__((weak)) int spc_scg_is_emulated;

union single {
    float value;
    uint32_t bits;
};

static float widen(uint16_t half)
{
    union single wide;
    wide.bits = (uint32_t)(half & 0x7FFF) << 13;
    if ((half & 0x7C00) == 0x7C00)
        wide.bits |= 0x7F800000;
    else
        wide.value *= 0x1p112f;
    return half >> 15 ? -wide.value : wide.value;
}

/* To the nearest f16, with ties to even. */
static uint16_t narrow(float value)
{
    union single size = {value};
    const uint32_t sign = size.bits >> 16 & 0x8000;
    size.bits &= 0x7FFFFFFF;
    if (value != value)
        return 0x7E00;
    if (size.value >= 65520)
        return (uint16_t)(sign | 0x7C00);
    if (size.value < 0x1p-14f) {
        /* Beside a half, a float's last bit is worth what a subnormal's is. */
        size.value += 0.5f;
        return (uint16_t)(sign | (size.bits & 0x7FF));
    }
    size.bits += 0xFFF + (size.bits >> 13 & 1);
    return (uint16_t)(sign | ((size.bits >> 13) - (112 << 10)));
}

/* x[0] is the program counter, and not the register that is always zero. */
static unsigned long read_register(const unsigned long *x, unsigned number)
{
    return number ? x[number] : 0;
}

static uint16_t *vector(unsigned number)
{
    if (number >= 4)
        __builtin_trap();
    return vectors[number];
}

static uint16_t *slot(const unsigned long *x, unsigned number)
{
    const unsigned long offset = read_register(x, number);
    if (offset >= sizeof slots || offset % BYTES)
        __builtin_trap();
    return slots[offset / BYTES];
}

/* Says whether the word is one of SCG's. */
static int execute(uint32_t word, unsigned long *x)
{
    const unsigned rd = word >> 7 & 31, rs1 = word >> 15 & 31, rs2 = word >> 20 & 31, lane = word >> 25;
    if (lane >= LANES)
        return 0;
    switch (word >> 12 & 7) {
    case LDVALIDX:
        memcpy(vector(rs2), (const char *)read_register(x, rd), BYTES);
        memcpy(vector(rs1), (const char *)read_register(x, rd) + BYTES, BYTES);
        return 1;
    case VSMV:
        if (rd)
            x[rd] = vector(rs1)[lane];
        return 1;
    case LDPRF:
        memcpy(vector(rd), (const char *)read_register(x, rs1), BYTES);
        return 1;
    case VSMUL: {
        const float scalar = widen(vector(rs1)[lane]);
        for (int at = 0; at < LANES; at++)
            vector(rd)[at] = narrow(scalar * widen(vector(rs2)[at]));
        return 1;
    }
    case STPS:
        memcpy(slot(x, rd), vector(rs1), BYTES);
        return 1;
    case MERGE:
        for (int at = 0; at < LANES; at++)
            slot(x, rd)[at] = narrow(widen(slot(x, rs1)[at]) + widen(slot(x, rs2)[at]));
        return 1;
    case STRES:
        memcpy((char *)read_register(x, rd), slot(x, rs1), BYTES);
        return 1;
    }
    return 0;
}

static void on_illegal_instruction(int signal, siginfo_t *info, void *context)
{
    unsigned long *x = ((ucontext_t *)context)->uc_mcontext.__gregs;
    const uint16_t *halves = (const uint16_t *)x[0];
    (void)info;
    if ((halves[0] & 0x7F) == OPCODE && execute(halves[0] | (uint32_t)halves[1] << 16, x))
        x[0] += 4;
    else /* It traps again, and then to whoever handled that before. */
        sigaction(signal, &earlier_handler, NULL);
}

__attribute__((constructor(101))) static void install(void)
{
    struct sigaction action = {.sa_sigaction = on_illegal_instruction, .sa_flags = SA_SIGINFO};
    if (!spc_scg_is_emulated++)
        sigaction(SIGILL, &action, &earlier_handler);
}
