/* Snitch's instructions as macros, for assemblers that do not know them.
 * To change them, name another file with -DSPC_SNITCH_INC='"file"'.
 */

/* Write or read a stream's register. `place` is 32 times the register's number, plus the stream's. */
    .macro scfgwi rs1, place
    .insn i 0x2b, 2, x0, \rs1, \place
    .endm
    .macro scfgri rd, place
    .insn i 0x2b, 1, \rd, x0, \place
    .endm

/* Repeat the next `length` FPU instructions, rs1 + 1 times or until a matched stream ends. In each pass, the operands
 * that `mask` marks move on by one register, and they return after `last` moves.
 */
    .macro snitch_frep is_streamed, rs1, length, last, mask
    .4byte 0x8b | ((\mask) << 8) | ((\last) << 12) | (.Lsnitch_\rs1 << 15) | (((\length) - 1) << 20) | ((\is_streamed) << 31)
    .endm
    .macro frep.o rs1, length, last, mask
    snitch_frep 0, \rs1, \length, \last, \mask
    .endm
    .macro frep.s length, last, mask
    snitch_frep 1, x0, \length, \last, \mask
    .endm

/* Wait for the FPU, which works behind the core. */
    .macro snitch_wait spare
    fmv.x.w \spare, ft3
    addi \spare, \spare, 0
    .endm

/* Copy a4 words of 8 bytes, at least one, from a2 to a0. a3 and a1 are the bytes between them on each side.
 * It may change a0, a2, a4 and t0. This is a plain loop: on a core that can reach the DMA engine, use that.
 */
    .macro snitch_move
1:  lw t0, 0(a2)
    sw t0, 0(a0)
    lw t0, 4(a2)
    sw t0, 4(a0)
    add a2, a2, a3
    add a0, a0, a1
    addi a4, a4, -1
    bnez a4, 1b
    .endm

/* Register numbers. */
