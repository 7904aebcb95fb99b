// The first code to run after reset, in machine mode.
#define FLOATS_ON (1 << 13)
#define VECTORS_ON (1 << 9)

    .section .text.start, "ax"
    .globl _start
_start:
    la t0, trap
    csrw mtvec, t0
    // Both units are off at reset, and their instructions trap.
    li t0, FLOATS_ON | VECTORS_ON
    csrs mstatus, t0
    csrw fcsr, zero
    la sp, stack_top

    la t0, bss_start
    la t1, bss_end
1:  bgeu t0, t1, 2f
    sw zero, (t0)
    addi t0, t0, 4
    j 1b

2:  call main
    tail power_off

    .p2align 2
trap:
    li a0, 2
    tail power_off

    .section .rodata
    .p2align 2
    .globl images, images_end
images:
    .incbin "build/images.raw"
images_end:
