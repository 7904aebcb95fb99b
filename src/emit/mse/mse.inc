/* MSE's instructions as macros, for assemblers that do not know them.
 * With a toolchain that does, replace this file, or name another with -DSPC_MSE_INC='"file"'.
 *
 * All are R-type with opcode 0x77. The encodings of mmkset, mmkshift and mmksp are spc's own,
 * because the paper gives only their effect. The others are those that MSE's authors published.
 */

    .macro mse_r funct7, funct3, rd, rs1, rs2
    .4byte 0x77 | ((\rd) << 7) | ((\funct3) << 12) | ((\rs1) << 15) | ((\rs2) << 20) | ((\funct7) << 25)
    .endm

/* Load or store T * T consecutive values. */
    .macro ml md, rs1
    mse_r 0x11, 0, .Lmse_\md, .Lmse_\rs1, 0
    .endm
    .macro ms md, rs1
    mse_r 0x11, 1, .Lmse_\md, .Lmse_\rs1, 0
    .endm

/* Load or store T rows that lie rs2 bytes apart. */
    .macro mls md, rs1, rs2
    mse_r 0x11, 4, .Lmse_\md, .Lmse_\rs1, .Lmse_\rs2
    .endm
    .macro mss md, rs1, rs2
    mse_r 0x11, 5, .Lmse_\md, .Lmse_\rs1, .Lmse_\rs2
    .endm

/* Fill with the low 32 bits of rs1. */
    .macro mmvxmu md, rs1
    mse_r 0x21, 0, .Lmse_\md, .Lmse_\rs1, 1
    .endm
    .macro mzero md
    mmvxmu \md, zero
    .endm

/* md += ms1 times the transpose of ms2. */
    .macro mmacf md, ms1, ms2
    mse_r 0x35, 0, .Lmse_\md, .Lmse_\ms1, .Lmse_\ms2
    .endm

/* Element by element. */
    .macro maddf md, ms1, ms2
    mse_r 0x35, 1, .Lmse_\md, .Lmse_\ms1, .Lmse_\ms2
    .endm
    .macro msubf md, ms1, ms2
    mse_r 0x35, 2, .Lmse_\md, .Lmse_\ms1, .Lmse_\ms2
    .endm

/* Set the mask from the two-bit indices in ms. */
    .macro mmkset ms, n, m
    mse_r 0x41, 0, .Lmse_\ms, \n, \m
    .endm

/* Drop the first bytes of the mask. */
    .macro mmkshift bytes
    mse_r 0x41, 1, 0, ((\bytes)&31), ((\bytes)>>5)
    .endm

/* Spread the values of md over md and md2, as the mask says. */
    .macro mmksp md, md2
    mse_r 0x41, 2, .Lmse_\md, .Lmse_\md2, 0
    .endm

/* Register numbers. */
