// The first code that a RISC-V core runs after reset, and its call of the debugger.
#define VECTORS_ON (1 << 9)

    .option arch, +zicsr
    .section .start, "ax"
    .globl reset
reset:
    la t0, trap
    csrw mtvec, t0
#ifdef __riscv_vector
    // The vector unit is off at reset, and its instructions trap.
    li t0, VECTORS_ON
    csrs mstatus, t0
#endif
    la sp, stack_top
    tail start

    .p2align 2
trap:
    tail fail

    .text
    .globl call_debugger
    // The debugger knows the call by these three instructions, which must have their full size and share a page.
    .p2align 4
    .option norvc
call_debugger:
    slli zero, zero, 0x1f
    ebreak
    srai zero, zero, 7
    ret
