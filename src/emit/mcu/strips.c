/* Multiplies a strip of up to 16 positions, two with each multiplication.
 *
 * A column of the tile has eight words. Each holds two positions in its lanes, as low + (high << HIGH_LANE), so one
 * product by a weight serves both. The high lanes have the second half of the strip.
 *
 * dsp_pass.c and plain_pass.c each define HIGH_LANE, and PASS, which makes a function for some of the words.
 */
#define COLUMN_WORDS 8
#define STRIP_SUMS 16

/* The forms of a row's weights, which come in pairs. pairs.rs describes them. */
#define FORM_DENSE 0
#define FORM_NEAR 1
#define FORM_FAR 2
#define FORM_OVERLAPPING 3

#if defined __arm__ || defined __riscv_32e
#define HAS_FEW_REGISTERS 1
#else
#define HAS_FEW_REGISTERS 0
#endif

/* With few registers, a strip of more than four words takes two passes over the weights. */
INLINE void two_passes(struct rows *rows, void (*first)(struct rows *), void (*second)(struct rows *))
{
    const i8 *const weights = rows->weights;
    const i32 *const bias = rows->bias;
    i32 *const sums = rows->sums;
    first(rows);
    rows->weights = weights;
    rows->bias = bias;
    rows->sums = sums + COLUMN_WORDS / 2;
    rows->tile += COLUMN_WORDS / 2;
    second(rows);
    rows->tile -= COLUMN_WORDS / 2;
}
