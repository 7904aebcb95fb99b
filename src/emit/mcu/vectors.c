/* Multiplies the one position of a fully connected layer. vectors.rs describes the forms of the weights. */
#define PANEL 4
#define PAIRS_OF_GROUP 6
/* The bytes of weights in a panel's record. At 2:4, a word of choices follows them. */
#define RECORD_WEIGHTS 16

/* Two numbers of 16 bits. */
INLINE u32 halves(int32_t low, int32_t high)
{
    return (uint16_t)low | (u32)high << 16;
}

/* Each column past the last is 0. */
INLINE void load_group(int32_t *group, const struct products *layer, const u8 *x, ptrdiff_t first, ptrdiff_t channels,
                       int is_unsigned)
{
    UNROLL for (int at = 0; at < 4; at++)
        group[at] = first + at < channels ? level(x + (first + at) * layer->channel_stride, is_unsigned) : 0;
}

/* For dense weights and for lists, the tile is x as halves. */
INLINE void stage_halves(const struct products *layer, const u8 *x, ptrdiff_t channels, u32 *tile, int is_unsigned)
{
    for (ptrdiff_t first = 0; first < channels; first += 4, tile += 2) {
        int32_t group[4];
        load_group(group, layer, x, first, channels, is_unsigned);
        tile[0] = halves(group[0], group[1]);
        tile[1] = halves(group[2], group[3]);
    }
}

/* For 2:4, the tile has each pair that a group of four columns can keep. */
INLINE void stage_pairs(const struct products *layer, const u8 *x, ptrdiff_t channels, u32 *tile, int is_unsigned)
{
    for (ptrdiff_t first = 0; first < ((channels + 7) & ~7); first += 4) {
        int32_t group[4];
        load_group(group, layer, x, first, channels, is_unsigned);
        UNROLL for (int second = 1; second < 4; second++) {
            UNROLL for (int at = 0; at < second; at++)
                *tile++ = halves(group[at], group[second]);
        }
    }
}

/* Adds to the sums of two rows. Their weights take turns, and each row has a pair of x. */
INLINE void add_pairs(uint32_t *sums, const i8 *weights, const u32 *first, const u32 *second)
{
#if HAS_DSP
    const u32 bytes = *(const u32 *)(const void *)weights;
    u32 pair;
    __asm__("sxtb16 %1, %2\n smlad %0, %1, %3, %0" : "+r"(sums[0]), "=&r"(pair) : "r"(bytes), "r"(*first));
    __asm__("sxtb16 %1, %2, ror #8\n smlad %0, %1, %3, %0" : "+r"(sums[1]), "=&r"(pair) : "r"(bytes), "r"(*second));
#else
    sums[0] += (uint32_t)(weights[0] * ((const i16 *)first)[0] + weights[2] * ((const i16 *)first)[1]);
    SETTLE(sums[0]);
    sums[1] += (uint32_t)(weights[1] * ((const i16 *)second)[0] + weights[3] * ((const i16 *)second)[1]);
    SETTLE(sums[1]);
#endif
}

/* Which pair of its group a slot of a record keeps. Each takes three bits, from bit 2 on. */
INLINE u32 choice(u32 choices, int slot)
{
    return choices >> (2 + 3 * slot) & 7;
}

INLINE void multiply_panels(struct rows *rows, const int is_sparse)
{
    const i8 *weights = rows->weights;
    const ptrdiff_t records = is_sparse ? (rows->columns + 7) / 8 : (rows->columns + 3) / 4;
    const u32 *const end = rows->tile + records * 2 * (is_sparse ? PAIRS_OF_GROUP : 1);
    do {
        uint32_t sums[PANEL];
        UNROLL for (int row = 0; row < PANEL; row++)
            sums[row] = (uint32_t)rows->bias[row];
        rows->bias += PANEL;
        const u32 *x = rows->tile;
        KEEP_ROLLED do {
            const u32 choices = is_sparse ? *(const u32 *)(const void *)(weights + RECORD_WEIGHTS) : 0;
            UNROLL for (int half = 0; half < 2; half++) {
                UNROLL for (int row = 0; row < PANEL; row += 2) {
                    const int slot = half * PANEL + row;
                    add_pairs(sums + row, weights + 2 * slot, x + choice(choices, slot), x + choice(choices, slot + 1));
                }
                x += is_sparse ? PAIRS_OF_GROUP : 1;
                if (HAS_DSP && is_sparse)
                    SETTLE(x);
            }
            weights += RECORD_WEIGHTS + (is_sparse ? sizeof choices : 0);
            SETTLE(weights);
        } while (x != end);
        i32 *const to = rows->sums;
        UNROLL for (int row = 0; row < PANEL; row++)
            to[row] = (i32)sums[row];
        rows->sums = to + PANEL;
    } while (rows->sums < rows->sums_end);
    rows->weights = weights;
}

INLINE void multiply_lists(struct rows *rows)
{
    const i8 *weights = rows->weights;
    const char *const x = (const char *)rows->tile;
    const i32 *bias = rows->bias, *const sums_end = rows->sums_end;
    i32 *sums = rows->sums;
    do {
        uint32_t sum = (uint32_t)*bias++;
        const i8 *const end = weights + 1 + 8 * weights[0];
        KEEP_ROLLED for (weights++; weights != end;) {
            UNROLL for (int at = 0; at < 4; at++) {
                sum += (uint32_t)(weights[at] * *(const i16 *)(const void *)(x + (u8)weights[4 + at]));
                SETTLE(sum);
            }
            weights += 8;
            SETTLE(weights);
        }
        *sums++ = (i32)sum;
    } while (sums < sums_end);
    rows->bias = bias;
    rows->weights = weights;
}
