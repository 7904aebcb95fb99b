/* Multiplies a strip of up to 16 positions, two with each multiplication.
 *
 * A column of the tile has eight words. Each holds two positions in its lanes, as low + (high << HIGH_LANE), so one
 * product by a weight serves both. The high lanes have the second half of the strip.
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

#if HAS_DSP
/* smlal sums in 64 bits, which leaves each lane room for a whole row. The loop needs all fourteen registers. */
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
#define START_ASSEMBLY(words, word, low, high) ".if " #words " > " #word "\n smull " low ", " high ", r12, r12\n .endif\n"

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
#else
/* A lane has 16 bits, which hold the sum of a run of weights whose sizes add up to at most 255. After each run, the
 * lanes are added to sums of 32 bits. */
#define HIGH_LANE 16
#define LARGEST_RUN 255

/* A bound on the sum of the sizes of two weights. */
INLINE int32_t pair_size(const i8 *weights)
{
    return (weights[0] ^ (weights[0] >> 7)) + (weights[1] ^ (weights[1] >> 7)) + 2;
}

INLINE void add_term(u32 *lanes, const u32 *column, int32_t weight, const int words, const int is_first)
{
    /* Two words at a time give a load and a product the time that they take. */
    UNROLL for (int word = 0; word < words; word += 2) {
        const int next = LESSER(word + 1, words - 1);
        uint32_t first = column[word], second = column[next];
        if (next > word)
            SETTLE_BOTH(first, second);
        first *= (uint32_t)weight;
        second *= (uint32_t)weight;
        first += is_first ? 0 : lanes[word];
        second += is_first ? 0 : lanes[next];
        SETTLE(first);
        lanes[word] = first;
        if (next > word) {
            SETTLE(second);
            lanes[next] = second;
        }
    }
}

/* Multiplies by the next pair of weights, and gives its code if it has one. */
INLINE int add_pair(u32 *lanes, const i8 **weights, const u32 **column, const int form, const int words, int is_first)
{
    const i8 *const pair = *weights;
    if (form == FORM_DENSE) {
        add_term(lanes, *column, pair[0], words, is_first);
        add_term(lanes, *column + COLUMN_WORDS, pair[1], words, 0);
        *column += 2 * COLUMN_WORDS;
        *weights += 2;
        return 0;
    }
    const int code = pair[0];
    const int bytes = form == FORM_NEAR ? 3 : 4;
    if (form == FORM_OVERLAPPING)
        *column = (const u32 *)(const void *)((const char *)*column + (u8)pair[1]);
    else
        *column += (form == FORM_NEAR ? code >> 4 & 7 : (u8)pair[1]) * COLUMN_WORDS;
    add_term(lanes, *column, pair[bytes - 2], words, is_first);
    *column += (code & (form == FORM_NEAR ? 7 : 63)) * (form == FORM_OVERLAPPING ? 1 : COLUMN_WORDS);
    add_term(lanes, *column, pair[bytes - 1], words, 0);
    *weights += bytes;
    return code;
}

INLINE void pass(struct rows *rows, const int form, const int words, const int strip_words)
{
    const i8 *weights = rows->weights;
    do {
        /* A total has the sums of both lanes, and wraps. The high lane's own sum tells them apart again. */
        uint32_t lanes[COLUMN_WORDS], totals[COLUMN_WORDS], highs[COLUMN_WORDS];
        const uint32_t bias = (uint32_t)*rows->bias++;
        UNROLL for (int word = 0; word < words; word++) {
            highs[word] = bias;
            totals[word] = bias + (bias << HIGH_LANE);
        }
        const u32 *column = rows->tile;
        const i8 *const end = weights + rows->columns;
        int code;
        do {
            int32_t size = form == FORM_DENSE ? pair_size(weights) : 0;
            code = add_pair(lanes, &weights, &column, form, words, 1);
            while (form == FORM_DENSE ? weights < end && (size += pair_size(weights)) <= LARGEST_RUN : code >= 0)
                code = add_pair(lanes, &weights, &column, form, words, 0);
            UNROLL for (int word = 0; word < words; word++) {
                totals[word] += lanes[word];
                SETTLE(lanes[word]);
                highs[word] += (uint32_t)((int32_t)(lanes[word] + 0x8000) >> HIGH_LANE);
            }
        } while (form == FORM_DENSE ? weights < end : !(code & (form == FORM_NEAR ? 8 : 64)));
        i32 *const sums = rows->sums;
        UNROLL for (int word = 0; word < words; word++) {
            sums[word] = (i32)(totals[word] - (highs[word] << HIGH_LANE));
            sums[strip_words + word] = (i32)highs[word];
        }
        rows->sums = sums + STRIP_SUMS;
    } while (rows->sums < rows->sums_end);
    rows->weights = weights;
}

#define PASS(name, form, words, strip_words) \
    ROUTINE void name(struct rows *rows) { pass(rows, form, words, strip_words); }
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
