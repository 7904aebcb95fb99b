/* The little of libc that the drivers use, as Linux's system calls on RISC-V.
 * Debian has no libc for RV32. It is all static, so code under test that calls libc does not link.
 */
#include <stddef.h>
#include <stdint.h>

enum { PROT_NONE = 0, PROT_READ = 1, PROT_WRITE = 2, MAP_PRIVATE = 2, MAP_ANONYMOUS = 0x20 };
enum { SYS_READ = 63, SYS_WRITE = 64, SYS_EXIT = 93, SYS_MUNMAP = 215, SYS_MMAP = 222, SYS_MPROTECT = 226 };
enum { LARGEST_ERRNO = 4095 };
#define MAP_FAILED ((void *)-1)

static long system_call(long number, long first, long second, long third, long fourth, long fifth, long sixth)
{
    register long a0 __asm__("a0") = first, a1 __asm__("a1") = second, a2 __asm__("a2") = third;
    register long a3 __asm__("a3") = fourth, a4 __asm__("a4") = fifth, a5 __asm__("a5") = sixth;
    register long a7 __asm__("a7") = number;
    __asm__ volatile("ecall" : "+r"(a0) : "r"(a1), "r"(a2), "r"(a3), "r"(a4), "r"(a5), "r"(a7) : "memory");
    return (unsigned long)a0 >= -(unsigned long)LARGEST_ERRNO ? -1 : a0;
}

#define read(file, data, bytes) system_call(SYS_READ, file, (long)(data), bytes, 0, 0, 0)
#define write(file, data, bytes) system_call(SYS_WRITE, file, (long)(data), bytes, 0, 0, 0)
#define exit(status) system_call(SYS_EXIT, status, 0, 0, 0, 0, 0)
#define munmap(start, bytes) system_call(SYS_MUNMAP, (long)(start), bytes, 0, 0, 0, 0)
#define mprotect(start, bytes, access) system_call(SYS_MPROTECT, (long)(start), bytes, access, 0, 0, 0)
#define mmap(start, bytes, access, flags, file, offset) \
    (void *)system_call(SYS_MMAP, (long)(start), bytes, access, flags, file, offset)

static void memset(void *start, int byte, size_t bytes)
{
    for (size_t at = 0; at < bytes; at++)
        ((char *)start)[at] = byte;
}

static size_t strlen(const char *text)
{
    size_t length = 0;
    while (text[length])
        length++;
    return length;
}

int main(void);

/* It leaves gp unset, so link with --no-relax. */
void _start(void)
{
    exit(main());
}
