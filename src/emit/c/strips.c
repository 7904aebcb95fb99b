/* A strip is as many vectors as leave a panel's sums in registers. */
#if (defined __aarch64__ || defined __riscv || defined __powerpc__) && 8 * SPC_LANES <= WIDEST_STRIP
#define VECTORS 8
#else
#define VECTORS 4
#endif
#define STRIP (VECTORS * LANES)
