/* A strip is as many vectors as leave a panel's sums in registers. */
#if defined __aarch64__ || defined __riscv || defined __powerpc__ || defined __AVX512VL__
#define FITTING (24 / PANEL_ROWS)
#else
#define FITTING (12 / PANEL_ROWS)
#endif
#if FITTING >= 8 && 8 * SPC_LANES <= WIDEST_STRIP
#define VECTORS 8
#elif 4 * SPC_LANES <= WIDEST_STRIP
#define VECTORS 4
#else
#define VECTORS (WIDEST_STRIP / SPC_LANES)
#endif
#define STRIP (VECTORS * SPC_LANES)

/* How far a pass over W has come. */
struct cursor {
    const weight *value;
    const column_number *column;
    const run_length *run;
};
