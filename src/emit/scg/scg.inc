/* SCG's instructions as macros. To change them, name another file with -DSPC_SCG_INC='"file"'.
 *
 * The fields are those of the paper. An address, or the offset of a slot, is the value of an integer register.
 */

    .macro scg_r funct3, funct7, rd, rs1, rs2
    .4byte 0x0b | (.Lscg_\rd << 7) | ((\funct3) << 12) | (.Lscg_\rs1 << 15) | (.Lscg_\rs2 << 20) | ((\funct7) << 25)
    .endm

/* Load a record's eight weights and eight columns. */
    .macro scg.ldvalidx values, columns, address
    scg_r 0, 0, \address, \columns, \values
    .endm

/* Copy one lane to an integer register. */
    .macro scg.vsmv rd, source, lane
    scg_r 1, \lane, \rd, \source, x0
    .endm

/* Load eight f16, and bring another address into the cache. */
    .macro scg.ldprf vd, address, prefetched
    scg_r 2, 0, \vd, \address, \prefetched
    .endm

/* Multiply a vector by one lane of another. */
    .macro scg.vsmul vd, scalars, vector, lane
    scg_r 3, \lane, \vd, \scalars, \vector
    .endm

/* Put a vector in a slot. */
    .macro scg.stps source, slot
    scg_r 4, 0, \slot, \source, x0
    .endm

/* Add two slots into a third. */
    .macro scg.merge sum, first, second
    scg_r 5, 0, \sum, \first, \second
    .endm

/* Store a slot. */
    .macro scg.stres address, slot
    scg_r 6, 0, \address, \slot, x0
    .endm

/* Register numbers. */
