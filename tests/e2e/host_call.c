/* checked_call.S for kernels in C, whose compiler keeps the calling convention.
 * Integers and floats travel in registers of their own, so one prototype serves every entry.
 */
#include <stddef.h>

typedef void entry(const void *, size_t, void *, size_t, size_t, void *, long, float, float);

long checked_call(const void *x, size_t ldx, void *y, size_t ldy, size_t n, void *workspace, long extra, entry *kernel,
                  float low, float high)
{
    kernel(x, ldx, y, ldy, n, workspace, extra, low, high);
    return 0;
}
