// long checked_call(x, ldx, y, ldy, n, workspace, extra, kernel, float low, float high)
// Calls the kernel with known values in s0-s11 and fs0-fs11. Returns non-zero if they, sp, gp or tp changed.
#define SAVED 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11

    .text
    .globl checked_call
checked_call:
    addi sp, sp, -224
    sd ra, 192(sp)
    sd sp, 200(sp)
    sd gp, 208(sp)
    sd tp, 216(sp)
    .irp i, SAVED
    sd s\i, 8 * \i(sp)
    fsd fs\i, 96 + 8 * \i(sp)
    li s\i, 0x5AFE000000000 + \i
    fmv.d.x fs\i, s\i
    .endr

    jalr a7

    ld a0, 200(sp)
    xor a0, a0, sp
    ld t0, 208(sp)
    xor t0, t0, gp
    or a0, a0, t0
    ld t0, 216(sp)
    xor t0, t0, tp
    or a0, a0, t0
    .irp i, SAVED
    li t0, 0x5AFE000000000 + \i
    fmv.x.d t1, fs\i
    xor t1, t1, t0
    xor t0, t0, s\i
    or a0, a0, t0
    or a0, a0, t1
    ld s\i, 8 * \i(sp)
    fld fs\i, 96 + 8 * \i(sp)
    .endr
    ld ra, 192(sp)
    addi sp, sp, 224
    ret

    .section .note.GNU-stack, "", @progbits
