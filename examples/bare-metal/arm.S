// The table that a Cortex-M reads at reset, and its call of the debugger.
    .syntax unified
    .thumb

    .section .start, "a"
    // The stack, and the handlers of a reset, of the non-maskable interrupt and of a fault.
    .word stack_top, reset, fail, fail

    .text
    .globl reset, call_debugger
    .thumb_func
reset:
    b start

    .thumb_func
call_debugger:
    bkpt 0xab
    bx lr
