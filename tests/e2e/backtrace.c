/* Stops a model at each of its writes to a page of the arena or of the output, and unwinds from there.
 * It prints how many times it did that, and fails unless each backtrace gets back to `main`.
 */
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unwind.h>

#include "spc.h"

enum { PAGE = 4096, ROOM = 1 << 20 };

static _Alignas(PAGE) char memory[2 * ROOM];
static float input[ROOM / sizeof(float)];
static void *place_in_main;
static int backtraces;

static _Unwind_Reason_Code visit(struct _Unwind_Context *frame, void *has_reached_main)
{
    *(int *)has_reached_main |= _Unwind_GetIP(frame) == (uintptr_t)place_in_main;
    return _URC_NO_REASON;
}

static void on_fault(int number, siginfo_t *fault, void *context)
{
    int has_reached_main = 0;
    (void)number, (void)context;
    _Unwind_Backtrace(visit, &has_reached_main);
    if (!has_reached_main)
        _Exit(1);
    backtraces++;
    if (mprotect((void *)((uintptr_t)fault->si_addr / PAGE * PAGE), PAGE, PROT_READ | PROT_WRITE))
        _Exit(2);
}

static __attribute__((noinline)) int run_model(void)
{
    place_in_main = __builtin_return_address(0);
    return spc_model(input, (float *)memory, memory + ROOM) != 0;
}

int main(void)
{
    _Static_assert(SPC_MODEL_ARENA <= ROOM, "the arena fits");
    const struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO};
    if (sigaction(SIGSEGV, &action, NULL) || mprotect(memory, sizeof memory, PROT_READ) || run_model())
        return 2;
    printf("%d\n", backtraces);
    return 0;
}
