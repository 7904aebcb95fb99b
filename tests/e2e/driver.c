/* Calls kernels under hostile conditions and prints their results.
 *
 * Standard input holds calls: five u64 (kernel, n, ldx, ldy, flush), then x without its gaps.
 * Each operand lies against a guard page: at its end, or with flush = 0 at its start. x is read-only.
 * Gaps between rows and the workspace start as NaN, and y's gaps must come back untouched.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "spc.h"

typedef void product(const float *, size_t, float *, size_t, size_t, void *);
static const struct kernel {
    product *run;
    size_t (*workspace)(size_t);
    size_t rows, cols, is_kn, workspace_max;
} kernels[] = {
#include "kernels.inc"
};

/* In checked_call.S. It returns non-zero if a callee-saved register changed. */
long checked_call(const float *, size_t, float *, size_t, size_t, void *, product *);

enum { PAGE = 4096, POISON = 0xFF };

struct region {
    char *base, *data;
    size_t pages;
};

static void require(int holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "driver: %s\n", what);
        exit(1);
    }
}

static struct region guarded(size_t bytes, size_t alignment, int flush)
{
    struct region region = { .pages = (bytes + PAGE - 1) / PAGE * PAGE };
    char *all = mmap(NULL, region.pages + 2 * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(all != MAP_FAILED, "mmap failed");
    region.base = all + PAGE;
    mprotect(region.base, region.pages, PROT_READ | PROT_WRITE);
    memset(region.base, POISON, region.pages);
    region.data = region.base + (flush ? (region.pages - bytes) / alignment * alignment : 0);
    return region;
}

static void release(struct region region)
{
    munmap(region.base - PAGE, region.pages + 2 * PAGE);
}

static void require_poison(struct region region, const char *what)
{
    for (size_t at = 0; at < region.pages / 8; at++)
        require(((uint64_t *)region.base)[at] == UINT64_MAX, what);
}

static size_t extent(size_t rows, size_t length, size_t stride)
{
    return rows && length ? 4 * ((rows - 1) * stride + length) : 0;
}

int main(void)
{
    uint64_t call[5];
    while (fread(call, sizeof call, 1, stdin) == 1) {
        const struct kernel *kernel = &kernels[call[0]];
        size_t n = call[1], ldx = call[2], ldy = call[3], needed = kernel->workspace(n);
        size_t x_rows = kernel->is_kn ? kernel->cols : n, x_length = kernel->is_kn ? n : kernel->cols;
        size_t y_rows = kernel->is_kn ? kernel->rows : n, y_length = kernel->is_kn ? n : kernel->rows;
        require(needed <= kernel->workspace_max, "the workspace is past WORKSPACE_MAX");
        require(kernel->workspace(SIZE_MAX) <= kernel->workspace_max, "WORKSPACE_MAX does not suffice for any n");

        struct region x = guarded(extent(x_rows, x_length, ldx), 4, call[4]);
        struct region y = guarded(extent(y_rows, y_length, ldy), 4, call[4]);
        struct region workspace = guarded(needed, 64, call[4]);
        for (size_t row = 0; row < x_rows && x_length; row++)
            require(fread(x.data + 4 * row * ldx, 4, x_length, stdin) == x_length, "x is cut short");
        mprotect(x.base, x.pages, PROT_READ);

        require(!checked_call((float *)x.data, ldx, (float *)y.data, ldy, n, workspace.data, kernel->run),
                "a callee-saved register changed");

        for (size_t row = 0; row < y_rows && y_length; row++) {
            fwrite(y.data + 4 * row * ldy, 4, y_length, stdout);
            memset(y.data + 4 * row * ldy, POISON, 4 * y_length);
        }
        require_poison(y, "the kernel wrote outside the rows of y");
        memset(workspace.data, POISON, needed);
        require_poison(workspace, "the kernel wrote outside the workspace");
        release(x);
        release(y);
        release(workspace);
    }
    return 0;
}
