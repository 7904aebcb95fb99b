/* The inner loops of a product whose vectors run along the outputs, for any mask. A slice is a sum for each of its
 * lanes, and a step gives each lane one weight. The file that includes this says where sums go, with `struct outputs`,
 * put_sum and put_sums.
 */
#define SLICE_LANES (64 / sizeof(number))
#define SLICE_VECTORS (SLICE_LANES / LANES)

enum step_kind { DIAGONAL, COLUMN, WINDOW, NEAR_COLUMNS, FAR_COLUMNS, STEP_KINDS };
enum ending { BAND, NEAR_ROWS, FAR_ROWS, TOTAL };

struct slice_cursor {
    const weight *value;
    const uint32_t *word;
};

/* Compilers build a vector well from a list of its lanes, and badly from a loop over them. */
#define TWO_LANES(of, first) of(first), of(first + 1)
#define FOUR_LANES(of, first) TWO_LANES(of, first), TWO_LANES(of, first + 2)
#define EIGHT_LANES(of, first) FOUR_LANES(of, first), FOUR_LANES(of, first + 4)
#if LANES == 16
#define EACH_LANE(of, first) EIGHT_LANES(of, first), EIGHT_LANES(of, first + 8)
#elif LANES == 8
#define EACH_LANE EIGHT_LANES
#elif LANES == 4
#define EACH_LANE FOUR_LANES
#elif LANES == 2
#define EACH_LANE TWO_LANES
#else
#define EACH_LANE(of, first) of(first)
#endif

/* A lane's number, where each has so many bits of `words`. */
INLINE size_t field(const uint32_t *words, size_t lane, size_t bits)
{
    const size_t first_bit = lane * bits;
    const uint32_t mask = 0xFFFFFFFFu >> (32 - bits);
    return (words[first_bit / 32] >> (first_bit % 32)) & mask;
}

/* Loads each input of a vector alone. That is quicker than the instructions for gathering are. */
INLINE void gather(vector *inputs, const number *x, const uint32_t *words, size_t first, size_t bits)
{
#define INPUT(lane) x[field(words, lane, bits)]
    const vector lanes = {EACH_LANE(INPUT, first)};
#undef INPUT
    *inputs = lanes;
}

/* The inputs of a vector, from a window that is twice as long as a slice. */
INLINE void pick_from_window(vector *inputs, const number *window, const uint32_t *words, size_t first)
{
#if SPC_LANES == 16 && defined __AVX512F__
    typedef uint8_t offsets __attribute__((vector_size(LANES), may_alias, aligned(4)));
    const unaligned *halves = (const unaligned *)(const void *)window;
    vector lanes;
    if (sizeof(number) == 4) {
        __asm__("vpmovzxbd %1, %0" : "=v"(lanes) : "m"(*(const offsets *)(const void *)words));
        __asm__("vpermi2ps %2, %1, %0" : "+v"(lanes) : "v"((vector)halves[0]), "m"(halves[1]));
    } else {
        __asm__("vpmovzxbq %1, %0" : "=v"(lanes) : "m"(*(const offsets *)(const void *)words));
        __asm__("vpermi2pd %2, %1, %0" : "+v"(lanes) : "v"((vector)halves[0]), "m"(halves[1]));
    }
    *inputs = lanes;
    (void)first;
#elif SPC_LANES == 8 && LANES == 8 && defined __AVX2__
    typedef uint8_t offsets __attribute__((vector_size(LANES), may_alias, aligned(4)));
    typedef uint32_t places __attribute__((vector_size(4 * LANES)));
    places lanes;
    vector picked[4];
    __asm__("vpmovzxbd %1, %0" : "=x"(lanes) : "m"(*(const offsets *)(const void *)(words + first / 4)));
    UNROLL for (size_t quarter = 0; quarter < 4; quarter++)
        __asm__("vpermps %2, %1, %0" : "=x"(picked[quarter]) : "x"(lanes), "m"(((const unaligned *)(const void *)window)[quarter]));
    /* A blend goes by each lane's top bit, and bits 3 and 4 of an offset name its quarter. */
    __asm__("vblendvps %2, %1, %0, %0" : "+x"(picked[0]) : "x"(picked[1]), "x"(lanes << 28));
    __asm__("vblendvps %2, %1, %0, %0" : "+x"(picked[2]) : "x"(picked[3]), "x"(lanes << 28));
    __asm__("vblendvps %2, %1, %0, %0" : "+x"(picked[0]) : "x"(picked[2]), "x"(lanes << 27));
    *inputs = picked[0];
#else
    gather(inputs, window, words, first, 8);
#endif
}

/* If the sums are one vector, it takes turns with a spare, so that a step need not wait for the one before it. */
struct slice_sums {
    vector next[SLICE_VECTORS], spare;
};

INLINE void add_steps(struct slice_sums *sums, const number *x, struct slice_cursor *at, const uint32_t *counts,
    enum step_kind kind)
{
    const size_t bits = kind == WINDOW ? 8 : kind == NEAR_COLUMNS ? 16 : kind == FAR_COLUMNS ? 32 : 0;
    const size_t has_start = kind != FAR_COLUMNS;
    for (size_t left = counts[kind]; left != 0; left--) {
        const number *from = has_start ? x + *at->word : x;
        const uint32_t *words = at->word + has_start;
        KEEP_POINTER(from);
        UNROLL for (size_t part = 0; part < SLICE_VECTORS; part++) {
            vector weights, inputs, sum = sums->next[part];
            load_weights(&weights, at->value + part * LANES);
            if (kind == DIAGONAL)
                inputs = *(const unaligned *)(const void *)(from + part * LANES);
            else if (kind == WINDOW)
                pick_from_window(&inputs, from, words, part * LANES);
            else if (kind != COLUMN)
                gather(&inputs, from, words, part * LANES, bits);
            if (kind == COLUMN)
                sum += weights * *from;
            else
                sum += weights * inputs;
            sums->next[part] = sum;
        }
        if (SLICE_VECTORS == 1) {
            const vector spare = sums->spare;
            sums->spare = sums->next[0];
            sums->next[0] = spare;
        }
        at->value += SLICE_LANES;
        at->word = words + SLICE_LANES * bits / 32;
    }
}

/* The first lane is stored last, since those that have no row repeat its number. */
INLINE void scatter(const struct outputs *outputs, const number *sums, size_t start, const uint32_t *words, size_t bits)
{
    UNROLL for (size_t left = SLICE_LANES; left > 0; left--)
        put_sum(outputs, start + field(words, left - 1, bits), sums[left - 1]);
}

INLINE void end_slice(const struct outputs *outputs, const struct slice_sums *sums, struct slice_cursor *at, uint32_t ending)
{
    union {
        vector vectors[SLICE_VECTORS];
        number lanes[SLICE_LANES];
    } totals;
    UNROLL for (size_t part = 0; part < SLICE_VECTORS; part++)
        totals.vectors[part] = sums->next[part];
    if (SLICE_VECTORS == 1)
        totals.vectors[0] += sums->spare;
    if (ending == BAND) {
        UNROLL for (size_t part = 0; part < SLICE_VECTORS; part++)
            put_sums(outputs, *at->word + part * LANES, &totals.vectors[part]);
        at->word += 1;
    } else if (ending == NEAR_ROWS) {
        scatter(outputs, totals.lanes, *at->word, at->word + 1, 16);
        at->word += 1 + SLICE_LANES / 2;
    } else if (ending == FAR_ROWS) {
        scatter(outputs, totals.lanes, 0, at->word, 32);
        at->word += SLICE_LANES;
    } else {
        number quarters[4];
        UNROLL for (size_t lane = 0; lane < SLICE_LANES; lane++)
            quarters[lane % 4] = lane < 4 ? totals.lanes[lane] : quarters[lane % 4] + totals.lanes[lane];
        put_sum(outputs, *at->word, (quarters[0] + quarters[2]) + (quarters[1] + quarters[3]));
        at->word += 1;
    }
}

/* A run has how many slices are in it, their ending, and the steps of each kind that each of them has. */
INLINE void multiply_slices(const struct outputs *outputs, const number *x, struct slice_cursor at, const uint32_t *run,
    const uint32_t *end)
{
    const vector zeros = {0};
    for (; run != end; run += 2 + STEP_KINDS) {
        for (size_t left = run[0]; left != 0; left--) {
            struct slice_sums sums;
            UNROLL for (size_t part = 0; part < SLICE_VECTORS; part++)
                sums.next[part] = zeros;
            sums.spare = zeros;
            add_steps(&sums, x, &at, run + 2, DIAGONAL);
            add_steps(&sums, x, &at, run + 2, COLUMN);
            add_steps(&sums, x, &at, run + 2, WINDOW);
            add_steps(&sums, x, &at, run + 2, NEAR_COLUMNS);
            add_steps(&sums, x, &at, run + 2, FAR_COLUMNS);
            end_slice(outputs, &sums, &at, run[1]);
        }
    }
}
