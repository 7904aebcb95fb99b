/* Calls kernels under hostile conditions and prints their results.
 *
 * Standard input holds calls: a struct call, then x without its gaps, then any bias.
 * Each operand lies against a guard page: at its end, or with flush = 0 at its start. x is read-only.
 * Gaps between rows and the workspace start as NaN, and y's gaps must come back untouched.
 */
#include "guarded.h"
#include "spc.h"

static const struct kernel {
    void *run, *run_fused;
    size_t (*workspace)(size_t);
    size_t x_size, rows, cols, is_kn, workspace_max;
} kernels[] = {
#include "kernels.inc"
};

/* In checked_call.S. It returns non-zero if a callee-saved register changed. */
long checked_call(const void *, size_t, void *, size_t, size_t, void *, long, void *, float, float);

struct call {
    int64_t kernel, n, ldx, ldy, flush, zero_point, is_fused, has_bias;
    float low, high;
};

static size_t extent(size_t rows, size_t length, size_t stride)
{
    return rows && length ? (rows - 1) * stride + length : 0;
}

int main(void)
{
    struct call call;
    while (fread(&call, sizeof call, 1, stdin) == 1) {
        const struct kernel *kernel = &kernels[call.kernel];
        size_t n = call.n, ldx = call.ldx, ldy = call.ldy, size = kernel->x_size, needed = kernel->workspace(n);
        size_t x_rows = kernel->is_kn ? kernel->cols : n, x_length = kernel->is_kn ? n : kernel->cols;
        size_t y_rows = kernel->is_kn ? kernel->rows : n, y_length = kernel->is_kn ? n : kernel->rows;
        require(needed <= kernel->workspace_max, "the workspace is past WORKSPACE_MAX");
        require(kernel->workspace(SIZE_MAX) <= kernel->workspace_max, "WORKSPACE_MAX does not suffice for any n");

        struct region x = guarded(size * extent(x_rows, x_length, ldx), size, call.flush);
        struct region y = guarded(4 * extent(y_rows, y_length, ldy), 4, call.flush);
        struct region workspace = guarded(needed, 64, call.flush), bias = guarded(4 * kernel->rows, 4, call.flush);
        for (size_t row = 0; row < x_rows && x_length; row++)
            require(fread(x.data + size * row * ldx, size, x_length, stdin) == x_length, "x is cut short");
        require(!call.has_bias || fread(bias.data, 4, kernel->rows, stdin) == kernel->rows, "the bias is cut short");
        mprotect(x.base, x.pages, PROT_READ);

        require(!checked_call(x.data, ldx, y.data, ldy, n, workspace.data, call.has_bias ? (long)bias.data : call.zero_point,
                              call.is_fused ? kernel->run_fused : kernel->run, call.low, call.high),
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
        release(bias);
    }
    return 0;
}
