/* A pass over rows of weights on a core with no DSP.
 *
 * A lane has 16 bits, which hold the sum of a run of weights whose sizes add up to at most 255. After each run, the
 * lanes are added to sums of 32 bits.
 */
#if !HAS_DSP
#define HIGH_LANE 16
#define LARGEST_RUN 255
/* Added to a word, this keeps its low lane from borrowing from the high one. */
#define HALF_LANE 0x8000
/* A code has its second gap in its lowest bits, and above those the bit that ends the row. */
#define ENDS_ROW(form) ((form) == FORM_NEAR ? 1 << 3 : 1 << 6)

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
    *column += (code & (ENDS_ROW(form) - 1)) * (form == FORM_OVERLAPPING ? 1 : COLUMN_WORDS);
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
            /* A code with a sign ends the run. A dense row has no codes, so its sizes are added up here. */
            int32_t size = form == FORM_DENSE ? pair_size(weights) : 0;
            code = add_pair(lanes, &weights, &column, form, words, 1);
            while (form == FORM_DENSE ? weights < end && (size += pair_size(weights)) <= LARGEST_RUN : code >= 0)
                code = add_pair(lanes, &weights, &column, form, words, 0);
            UNROLL for (int word = 0; word < words; word++) {
                totals[word] += lanes[word];
                SETTLE(lanes[word]);
                highs[word] += (uint32_t)((int32_t)(lanes[word] + HALF_LANE) >> HIGH_LANE);
            }
        } while (form == FORM_DENSE ? weights < end : !(code & ENDS_ROW(form)));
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
