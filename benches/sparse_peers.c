/* The peers of spc's sparse kernels, and a timer. Each product has a kernel's arguments, with its matrix as the
 * workspace. sparse.py defines REAL as the type of the numbers, and MKL(name) as MKL's function for that type.
 */
#include <mkl_spblas.h>
#include <stddef.h>
#include <time.h>

#ifdef __AVX512F__
#define VECTOR_BYTES 64
#else
#define VECTOR_BYTES 32
#endif
#define WIDE_N 64
#define VECTORS (WIDE_N * sizeof(REAL) / VECTOR_BYTES)
/* So many sums leave a register for the weight, even with AVX2. */
#define AT_ONCE (VECTORS < 8 ? VECTORS : 8)

typedef REAL vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL))));
typedef void product(const REAL *x, size_t ldx, REAL *y, size_t ldy, size_t n, void *workspace);

struct csr {
    int rows, cols;
    int *starts, *columns;
    REAL *values;
    sparse_matrix_t optimised;
};

static const struct matrix_descr general = {.type = SPARSE_MATRIX_TYPE_GENERAL};

/* MKL takes its fast paths on AMD's processors only if this says so. */
int mkl_serv_intel_cpu_true(void)
{
    return 1;
}

/* Lets MKL inspect the matrix for many products with this n. */
int mkl_prepare(struct csr *a, int n)
{
    const int calls = 1000000;
    if (MKL(create_csr)(&a->optimised, SPARSE_INDEX_BASE_ZERO, a->rows, a->cols, a->starts, a->starts + 1, a->columns, a->values))
        return 1;
    if (n == 1)
        mkl_sparse_set_mv_hint(a->optimised, SPARSE_OPERATION_NON_TRANSPOSE, general, calls);
    else
        mkl_sparse_set_mm_hint(a->optimised, SPARSE_OPERATION_NON_TRANSPOSE, general, SPARSE_LAYOUT_ROW_MAJOR, n, calls);
    mkl_sparse_set_memory_hint(a->optimised, SPARSE_MEMORY_AGGRESSIVE);
    return mkl_sparse_optimize(a->optimised);
}

void mkl_release(struct csr *a)
{
    mkl_sparse_destroy(a->optimised);
}

void mkl_product(const REAL *x, size_t ldx, REAL *y, size_t ldy, size_t n, void *matrix)
{
    const struct csr *a = matrix;
    if (n == 1)
        MKL(mv)(SPARSE_OPERATION_NON_TRANSPOSE, 1, a->optimised, general, x, 0, y);
    else
        MKL(mm)(SPARSE_OPERATION_NON_TRANSPOSE, 1, a->optimised, general, SPARSE_LAYOUT_ROW_MAJOR, x, n, ldx, 0, y, ldy);
}

static void loop_one(const struct csr a, const REAL *restrict x, REAL *restrict y)
{
    for (int row = 0; row < a.rows; row++) {
        REAL sum = 0;
        for (int at = a.starts[row]; at < a.starts[row + 1]; at++)
            sum += a.values[at] * x[a.columns[at]];
        y[row] = sum;
    }
}

static void loop_wide(const struct csr a, const vector *restrict x, vector *restrict y)
{
    for (int row = 0; row < a.rows; row++) {
        for (size_t first = 0; first < VECTORS; first += AT_ONCE) {
            vector sums[AT_ONCE] = {{0}};
            for (int at = a.starts[row]; at < a.starts[row + 1]; at++) {
#pragma GCC unroll 8
                for (size_t part = 0; part < AT_ONCE; part++)
                    sums[part] += a.values[at] * x[a.columns[at] * VECTORS + first + part];
            }
#pragma GCC unroll 8
            for (size_t part = 0; part < AT_ONCE; part++)
                y[row * VECTORS + first + part] = sums[part];
        }
    }
}

/* CSR with its sums in registers. n is 1 or WIDE_N, and it and the strides are built in. */
void loop_product(const REAL *x, size_t ldx, REAL *y, size_t ldy, size_t n, void *matrix)
{
    (void)ldx, (void)ldy;
    if (n == 1)
        loop_one(*(const struct csr *)matrix, x, y);
    else
        loop_wide(*(const struct csr *)matrix, (const vector *)x, (vector *)y);
}

/* Reads n numbers of x, which shows how fast one core gets bytes from memory. Two streams are faster than one. */
void read_all(const REAL *x, size_t ldx, REAL *y, size_t ldy, size_t n, void *unused)
{
    const size_t half = n * sizeof(REAL) / VECTOR_BYTES / 2;
    vector first = {0}, second = {0};
    (void)ldx, (void)ldy, (void)unused;
    for (size_t at = 0; at < half; at++) {
        first += ((const vector *)x)[at];
        second += ((const vector *)x)[half + at];
    }
    *(vector *)y = first + second;
}

/* The mean seconds of so many calls. Time in which the thread did not run is left out. */
double seconds(product *call, const REAL *x, REAL *y, size_t n, void *workspace, int calls)
{
    struct timespec start, end;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &start);
    for (int done = 0; done < calls; done++)
        call(x, n, y, n, n, workspace);
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &end);
    return (end.tv_sec - start.tv_sec + 1e-9 * (end.tv_nsec - start.tv_nsec)) / calls;
}
