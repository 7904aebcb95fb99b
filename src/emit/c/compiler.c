/* A vector has SPC_LANES floats. With 1, what follows is plain C99. More use the vector types of GCC and Clang. */
#ifndef SPC_LANES
#if !defined __GNUC__ || (__GNUC__ < 9 && !defined __clang__)
#define SPC_LANES 1
#elif defined __AVX512F__ && defined __AVX512VL__ && defined __AVX512BW__
#define SPC_LANES 16
#elif defined __AVX2__ || (defined __AVX__ && !IS_INTEGER)
#define SPC_LANES 8
#elif defined __SSE2__ || defined __ARM_NEON || defined __wasm_simd128__
#define SPC_LANES 4
#elif defined __riscv_v && (defined __clang__ || __GNUC__ >= 14)
#define SPC_LANES 4
#else
#define SPC_LANES 1
#endif
#endif

/* The numbers in a vector. SPC_LANES counts those of 32 bits. */
#if IS_F64 && SPC_LANES > 1
#define LANES (SPC_LANES / 2)
#else
#define LANES SPC_LANES
#endif

/* Sums stay in registers only if their loops are unrolled, which -O2 does not do unasked. */
#if defined __clang__
#define INLINE static inline __attribute__((always_inline, unused))
#define UNROLL
#elif defined __GNUC__ && __GNUC__ >= 8
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#else
#define INLINE static inline
#define UNROLL
#endif

/* A function of its own has all the registers for its loops. */
#ifdef __GNUC__
#define ROUTINE static __attribute__((noinline))
#else
#define ROUTINE static
#endif

/* A compiler would rather load an operand again for each of its uses, and the loads are the limit. */
#if defined __GNUC__ && defined __AVX__ && (SPC_LANES <= 8 && SPC_LANES > 1 || defined __AVX512F__ && SPC_LANES == 16)
#define KEEP_IN_REGISTER(lanes) __asm__("" : "+v"(lanes))
#else
#define KEEP_IN_REGISTER(lanes) (void)0
#endif

/* A compiler would rather work an address out anew in each load, and short loops have no time for that. */
#ifdef __GNUC__
#define KEEP_POINTER(pointer) __asm__("" : "+r"(pointer))
#else
#define KEEP_POINTER(pointer) (void)0
#endif

#define LINE_BYTES 64
#ifdef __GNUC__
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define PREFETCH(address) (void)0
#endif

#define ROWS_IN(subset) (((subset) & 1) + ((subset) >> 1 & 1) + ((subset) >> 2))
