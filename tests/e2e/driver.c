/* Calls kernels under hostile conditions and prints their results.
 *
 * Standard input holds calls: a struct call, then x without its gaps, then any bias.
 * Each operand lies against a guard page: at its end, or with flush = 0 at its start. x is read-only.
 * Gaps between rows and the workspace start as NaN, and y's gaps must come back untouched.
 * A kernel for several cores is then called for each of its parts, which must add up to the same bits.
 */
#include "guarded.h"
#include "spc.h"

static const struct kernel {
    void *run, *run_fused, *run_part;
    size_t (*workspace)(size_t);
    size_t parts, x_size, y_size, rows, cols, is_kn, workspace_max;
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

/* An integer kernel's part takes one argument more than checked_call passes. */
static void (*integer_entry)(const void *, size_t, void *, size_t, size_t, void *, int32_t, size_t);
static int32_t integer_zero_point;

static void integer_part(const void *x, size_t ldx, void *y, size_t ldy, size_t n, void *workspace, size_t part)
{
    integer_entry(x, ldx, y, ldy, n, workspace, integer_zero_point, part);
}

/* Copies each word that a part wrote from `written` to `gathered`, and requires that no other part wrote it. */
static void gather(struct region written, struct region gathered, const char *what)
{
    for (size_t at = 0; at < written.pages / 4; at++) {
        const uint32_t word = ((uint32_t *)written.base)[at];
        uint32_t *place = (uint32_t *)gathered.base + at;
        if (word != UINT32_MAX) {
            require(*place == UINT32_MAX, what);
            *place = word;
        }
    }
    memset(written.base, POISON, written.pages);
}

/* Each part starts with a y and a workspace of NaNs, so it cannot rely on another. `whole` is the y of the plain entry. */
static void check_parts(const struct kernel *kernel, const struct call *call, const void *x, struct region whole, size_t y_bytes)
{
    const size_t needed = kernel->workspace(call->n);
    struct region y = guarded(y_bytes, kernel->y_size, call->flush), all_y = guarded(y_bytes, kernel->y_size, call->flush);
    struct region workspace = guarded(needed, 64, call->flush), all_workspace = guarded(needed, 64, call->flush);
    integer_entry = kernel->run_part;
    integer_zero_point = call->zero_point;
    for (size_t part = kernel->parts; part--;) {
        void *entry = kernel->x_size == 1 ? (void *)integer_part : kernel->run_part;
        require(!checked_call(x, call->ldx, y.data, call->ldy, call->n, workspace.data, part, entry, 0, 0),
                "a part changed a callee-saved register");
        gather(y, all_y, "two parts wrote one output");
        gather(workspace, all_workspace, "two parts wrote one word of the workspace");
    }
    require(!memcmp(all_y.base, whole.base, whole.pages), "the parts do not give the bits of the whole");
    memset(all_workspace.data, POISON, needed);
    require_poison(all_workspace, "a part wrote outside the workspace");
    release(y);
    release(all_y);
    release(workspace);
    release(all_workspace);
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
        const size_t y_size = kernel->y_size, y_bytes = y_size * extent(y_rows, y_length, ldy);
        struct region y = guarded(y_bytes, y_size, call.flush);
        struct region workspace = guarded(needed, 64, call.flush), bias = guarded(4 * kernel->rows, 4, call.flush);
        for (size_t row = 0; row < x_rows && x_length; row++)
            require(fread(x.data + size * row * ldx, size, x_length, stdin) == x_length, "x is cut short");
        require(!call.has_bias || fread(bias.data, 4, kernel->rows, stdin) == kernel->rows, "the bias is cut short");
        mprotect(x.base, x.pages, PROT_READ);

        require(!checked_call(x.data, ldx, y.data, ldy, n, workspace.data, call.has_bias ? (long)bias.data : call.zero_point,
                              call.is_fused ? kernel->run_fused : kernel->run, call.low, call.high),
                "a callee-saved register changed");
        if (kernel->parts && !call.is_fused)
            check_parts(kernel, &call, x.data, y, y_bytes);

        for (size_t row = 0; row < y_rows && y_length; row++) {
            fwrite(y.data + y_size * row * ldy, y_size, y_length, stdout);
            memset(y.data + y_size * row * ldy, POISON, y_size * y_length);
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
