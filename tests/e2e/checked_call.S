// checked_call(seven integer arguments, function, float low, float high), on RV64 or RV32.
// Calls the function with known values in s0-s11 and fs0-fs11. Returns a pair: non-zero if they, sp, gp, tp or the
// rounding mode changed, and then the function's own result.
#define SAVED 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11

#if __riscv_xlen == 64
#define STORE sd
#define LOAD ld
#define KNOWN 0x5AFE000000000
#define TO_DOUBLE fcvt.d.l
#else
#define STORE sw
#define LOAD lw
#define KNOWN 0x5AFE0000
#define TO_DOUBLE fcvt.d.w
#endif

    .text
    .globl checked_call
checked_call:
    addi sp, sp, -224
    STORE ra, 192(sp)
    STORE sp, 200(sp)
    STORE gp, 208(sp)
    STORE tp, 216(sp)
    .irp i, SAVED
    STORE s\i, 8 * \i(sp)
    fsd fs\i, 96 + 8 * \i(sp)
    li s\i, KNOWN + \i
    TO_DOUBLE fs\i, s\i
    .endr

    jalr a7

    mv a1, a0
    frrm a0
    LOAD t0, 200(sp)
    xor t0, t0, sp
    or a0, a0, t0
    LOAD t0, 208(sp)
    xor t0, t0, gp
    or a0, a0, t0
    LOAD t0, 216(sp)
    xor t0, t0, tp
    or a0, a0, t0
    .irp i, SAVED
    li t0, KNOWN + \i
    TO_DOUBLE ft0, t0
    feq.d t1, ft0, fs\i
    xori t1, t1, 1
    xor t0, t0, s\i
    or a0, a0, t0
    or a0, a0, t1
    LOAD s\i, 8 * \i(sp)
    fld fs\i, 96 + 8 * \i(sp)
    .endr
    LOAD ra, 192(sp)
    addi sp, sp, 224
    ret

    .section .note.GNU-stack, "", @progbits
