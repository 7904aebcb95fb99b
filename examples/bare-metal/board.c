/* What stands in for an operating system. It prints and stops by semihosting, which qemu and debug probes both serve. */
#include "board.h"

#include <stddef.h>
#include <stdint.h>

enum { WRITE_TEXT = 0x04, STOP = 0x18, WITH_SUCCESS = 0x20026, WITH_ERROR = 0x20023 };

/* In riscv.S or arm.S. */
void call_debugger(int request, uintptr_t argument);
/* In link.ld. */
extern char bss_start[], bss_end[];
int main(void);

/* A compiler may call these two even where there is no libc. */
void *memset(void *to, int value, size_t count)
{
    for (volatile char *byte = to; count--;)
        *byte++ = value;
    return to;
}

void *memcpy(void *to, const void *from, size_t count)
{
    const char *source = from;
    for (volatile char *byte = to; count--;)
        *byte++ = *source++;
    return to;
}

void print(const char *text)
{
    call_debugger(WRITE_TEXT, (uintptr_t)text);
}

void fail(void)
{
    for (;;)
        call_debugger(STOP, WITH_ERROR);
}

void start(void)
{
    memset(bss_start, 0, bss_end - bss_start);
    if (main() == 0)
        call_debugger(STOP, WITH_SUCCESS);
    fail();
}
