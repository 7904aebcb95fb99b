/* Calls spc_NAME_conv between guard pages. Standard input holds calls, each a struct call and then x.
 * For each it prints the height and width that the header gives for y, and then y.
 */
#include "guarded.h"
#include "spc.h"

#define SIZES(name, NAME) \
    static size_t name##_height(size_t height) { return SPC_##NAME##_CONV_HEIGHT(height); } \
    static size_t name##_width(size_t width) { return SPC_##NAME##_CONV_WIDTH(width); }
#define CONV(name, NAME, fused, x_size) \
    { spc_##name##_conv, fused, spc_##name##_conv_workspace, name##_height, name##_width, x_size, \
      SPC_##NAME##_CONV_CHANNELS, SPC_##NAME##_CONV_OUTPUTS, SPC_##NAME##_CONV_WORKSPACE_MAX },

struct conv {
    void *run, *run_fused;
    size_t (*workspace)(size_t, size_t), (*height)(size_t), (*width)(size_t);
    size_t x_size, channels, outputs, workspace_max;
};

#include "convs.inc"

long checked_call(const void *, void *, size_t, size_t, void *, long, long, void *, float, float);

struct call {
    int64_t conv, height, width, flush, zero_point, is_fused;
    float low, high;
};

int main(void)
{
    struct call call;
    while (fread(&call, sizeof call, 1, stdin) == 1) {
        const struct conv *conv = &convs[call.conv];
        int32_t size[2] = { conv->height(call.height), conv->width(call.width) };
        size_t x_bytes = conv->x_size * conv->channels * call.height * call.width;
        size_t y_bytes = 4 * conv->outputs * size[0] * size[1], needed = conv->workspace(call.height, call.width);
        require(needed <= conv->workspace_max, "the workspace is past CONV_WORKSPACE_MAX");
        require(conv->workspace(20000, 20000) <= conv->workspace_max, "CONV_WORKSPACE_MAX does not suffice");

        struct region x = guarded(x_bytes, conv->x_size, call.flush), y = guarded(y_bytes, 4, call.flush);
        struct region workspace = guarded(needed, 64, call.flush);
        require(fread(x.data, 1, x_bytes, stdin) == x_bytes, "x is cut short");
        mprotect(x.base, x.pages, PROT_READ);
        require(!checked_call(x.data, y.data, call.height, call.width, workspace.data, call.zero_point, 0,
                              call.is_fused ? conv->run_fused : conv->run, call.low, call.high),
                "a callee-saved register changed");

        fwrite(size, sizeof size, 1, stdout);
        fwrite(y.data, 1, y_bytes, stdout);
        memset(y.data, POISON, y_bytes);
        require_poison(y, "the Conv wrote outside y");
        memset(workspace.data, POISON, needed);
        require_poison(workspace, "the Conv wrote outside the workspace");
        release(x);
        release(y);
        release(workspace);
    }
    return 0;
}
