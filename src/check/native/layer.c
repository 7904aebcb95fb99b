/* Reads one call of a layer's kernel from standard input, makes it, and writes y to standard output.
 *
 * layer.rs defines SYMBOL as the kernel's name, and DRIVES_INTEGERS, HAS_FUSED, HAS_PARTS and HAS_CONV as 0 or 1.
 */

/* Joining takes two macros, so that the name is expanded first. */
#define JOINED(name, end) name##end
#define SUFFIXED(name, end) JOINED(name, end)
#if DRIVES_INTEGERS
#define ZERO_POINT , (int32_t)call->zero_point
#else
#define ZERO_POINT
#endif

int main(void)
{
    /* For the Conv entry, ldx and ldy are the image's height and width. */
    const struct {
        uint64_t is_conv, is_fused, is_part, part, ldx, ldy, n, group, zero_point, x_bytes, y_bytes, bias_bytes;
        float low, high;
    } *call = receive(0, sizeof *call);
    /* The Conv entry takes the whole of x and y, so there must be room for the groups before this layer's. */
    const size_t skipped = call->group * call->y_bytes;
    const void *x = receive(call->group * call->x_bytes, call->x_bytes);
    void *y = allocate(skipped + call->y_bytes);
    const float *bias = call->bias_bytes ? receive(0, call->bias_bytes) : NULL;

#if HAS_PARTS
    if (call->is_part) {
        const size_t workspace_bytes = SUFFIXED(SYMBOL, _workspace)(call->n);
        void *workspace = allocate(workspace_bytes);
        SUFFIXED(SYMBOL, _part)(x, call->ldx, y, call->ldy, call->n, workspace ZERO_POINT, call->part);
        fwrite(y, 1, call->y_bytes, stdout);
        fwrite(workspace, 1, workspace_bytes, stdout);
        return 0;
    }
#endif
    if (!call->is_conv) {
        void *workspace = allocate(SUFFIXED(SYMBOL, _workspace)(call->n));
        if (!call->is_fused)
            SYMBOL(x, call->ldx, y, call->ldy, call->n, workspace ZERO_POINT);
#if HAS_FUSED
        else
            SUFFIXED(SYMBOL, _fused)(x, call->ldx, y, call->ldy, call->n, workspace, bias, call->low, call->high);
#endif
    }
#if HAS_CONV
    if (call->is_conv) {
        void *workspace = allocate(SUFFIXED(SYMBOL, _conv_workspace)(call->ldx, call->ldy));
        if (!call->is_fused)
            SUFFIXED(SYMBOL, _conv)(x, y, call->ldx, call->ldy, workspace ZERO_POINT);
#if HAS_FUSED
        else
            SUFFIXED(SYMBOL, _conv_fused)(x, y, call->ldx, call->ldy, workspace, call->low, call->high);
#endif
    }
#endif
    fwrite((char *)y + skipped, 1, call->y_bytes, stdout);
    return 0;
}
