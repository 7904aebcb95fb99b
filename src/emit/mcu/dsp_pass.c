/* A pass over rows of weights on a Cortex-M with DSP. smlal sums in 64 bits, which leaves each lane room for a whole row.
 *
 * The loop needs all fourteen registers, so it is assembly. r0 points at the weights, and r1 at a column of the tile.
 * r2 has a weight, and r3 its pair's code or the end of a dense row. r4 to r11 have the sums of four words, and r12 and
 * lr two words of the tile. The address of the struct rows waits on the stack.
 */
#if HAS_DSP
#define HIGH_LANE 23

#define TERM_ASSEMBLY(words, weight)                             \
    "ldrsb r2, " weight "\n"                                     \
    ".if " #words " == 3\n ldr r12, [r1, #8]\n .endif\n"         \
    ".if " #words " == 4\n ldrd r12, lr, [r1, #8]\n .endif\n"    \
    ".if " #words " >= 3\n smlal r8, r9, r12, r2\n .endif\n"     \
    ".if " #words " == 4\n smlal r10, r11, lr, r2\n .endif\n"

#define TERM_END_ASSEMBLY(words, column)                         \
    ".if " #words " == 1\n ldr r12, " column "\n"                \
    ".else\n ldrd r12, lr, " column "\n"                         \
    "smlal r6, r7, lr, r2\n .endif\n"                            \
    "smlal r4, r5, r12, r2\n"

#define PAIR_ASSEMBLY_FORM_DENSE(words)                                                                   \
    TERM_ASSEMBLY(words, "[r0], #1") TERM_END_ASSEMBLY(words, "[r1], #32")                                \
    TERM_ASSEMBLY(words, "[r0], #1") TERM_END_ASSEMBLY(words, "[r1], #32")                                \
    "cmp r0, r3\n"

/* The shift that leaves only the second gap also moves the bit that ends the row into the carry. */
#define SPARSE_PAIR_ASSEMBLY(words, first_move, gap_bits, unit_bits)                                      \
    first_move TERM_ASSEMBLY(words, "[r0, #-2]") TERM_END_ASSEMBLY(words, "[r1]")                         \
    "lsls r2, r3, #32 - " #gap_bits "\n add r1, r1, r2, lsr #32 - " #gap_bits " - " #unit_bits "\n"       \
    TERM_ASSEMBLY(words, "[r0, #-1]") TERM_END_ASSEMBLY(words, "[r1]")

#define PAIR_ASSEMBLY_FORM_NEAR(words) \
    SPARSE_PAIR_ASSEMBLY(words, "ldrb r3, [r0], #3\n ubfx r2, r3, #4, #3\n add r1, r1, r2, lsl #5\n", 3, 5)
#define PAIR_ASSEMBLY_FORM_FAR(words) \
    SPARSE_PAIR_ASSEMBLY(words, "ldrb r3, [r0], #4\n ldrb r2, [r0, #-3]\n add r1, r1, r2, lsl #5\n", 6, 5)
#define PAIR_ASSEMBLY_FORM_OVERLAPPING(words) \
    SPARSE_PAIR_ASSEMBLY(words, "ldrh r3, [r0], #4\n add r1, r1, r3, lsr #8\n", 6, 2)
#define ROW_END_ASSEMBLY_FORM_DENSE "ldr r3, [r2, #8]\n add r3, r0\n"
#define ROW_END_ASSEMBLY_FORM_NEAR
#define ROW_END_ASSEMBLY_FORM_FAR
#define ROW_END_ASSEMBLY_FORM_OVERLAPPING

/* A low lane starts at half its range, so that it never borrows from the high one. That is the square of r12. */
#define START_ASSEMBLY(words, word, low, high) \
    ".if " #words " > " #word "\n smull " low ", " high ", r12, r12\n .endif\n"

/* r12 has the bias, and lr the bias less that start. */
#define SPLIT_ASSEMBLY(words, word, low, high)                                                            \
    ".if " #words " > " #word "\n"                                                                        \
    "add " high ", r12, " high ", lsl #9\n add " high ", " high ", " low ", lsr #23\n"                    \
    "ubfx " low ", " low ", #0, #23\n add " low ", lr\n .endif\n"

#define STORE_ASSEMBLY(words, word, offset, first, second)                                                \
    ".if " #words " > " #word " + 1\n strd " first ", " second ", [r3, #4 * (" #offset " + " #word ")]\n" \
    ".elseif " #words " > " #word "\n str " first ", [r3, #4 * (" #offset " + " #word ")]\n .endif\n"

#define PASS(name, form, words, strip_words)                                                              \
    static __attribute__((naked, noinline)) void name(struct rows *rows MAY_BE_UNUSED)                    \
    {                                                                                                     \
        __asm__(".syntax unified\n push {r0, r4-r11, lr}\n mov r2, r0\n ldr r0, [r2]\n"                   \
                "1: ldr r1, [r2, #4]\n mov r12, #0x800\n" ROW_END_ASSEMBLY_##form                         \
                START_ASSEMBLY(words, 0, "r4", "r5") START_ASSEMBLY(words, 1, "r6", "r7")                 \
                START_ASSEMBLY(words, 2, "r8", "r9") START_ASSEMBLY(words, 3, "r10", "r11")               \
                "2:\n" PAIR_ASSEMBLY_##form(words) "blo 2b\n"                                             \
                "ldr r2, [sp]\n ldrd r1, r3, [r2, #12]\n ldr r12, [r1], #4\n sub lr, r12, #0x400000\n"    \
                SPLIT_ASSEMBLY(words, 0, "r4", "r5") SPLIT_ASSEMBLY(words, 1, "r6", "r7")                 \
                SPLIT_ASSEMBLY(words, 2, "r8", "r9") SPLIT_ASSEMBLY(words, 3, "r10", "r11")               \
                STORE_ASSEMBLY(words, 0, 0, "r4", "r6") STORE_ASSEMBLY(words, 2, 0, "r8", "r10")          \
                STORE_ASSEMBLY(words, 0, strip_words, "r5", "r7")                                         \
                STORE_ASSEMBLY(words, 2, strip_words, "r9", "r11")                                        \
                "add r3, #64\n strd r1, r3, [r2, #12]\n ldr r1, [r2, #20]\n cmp r3, r1\n blo 1b\n"        \
                "str r0, [r2]\n pop {r0, r4-r11, pc}\n");                                                 \
    }
#endif
