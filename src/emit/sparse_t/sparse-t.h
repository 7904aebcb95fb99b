/* All that a kernel knows of the Sparse-T engine.
 *
 * Define SPC_SPARSE_T_BASE as the address of its registers. Without that, a software FIFO stands in for it.
 * The paper names the registers. Their order, the FIFO's address and the way to start are spc's own.
 */
#ifndef SPARSE_T_DEVICE_H
#define SPARSE_T_DEVICE_H

#include <stddef.h>
#include <stdint.h>

/* Words of 32 bits. A write of the number of rows starts the engine. Only variant 2 has the values' base. */
enum {
    SPARSE_T_NUM_ROWS,
    SPARSE_T_ROWS_BASE,
    SPARSE_T_COLS_BASE,
    SPARSE_T_X_BASE,
    SPARSE_T_SIZES,
    SPARSE_T_VALUES_BASE,
    SPARSE_T_FIFO
};

/* The bytes of an element of each array. The FIFO extends the signs of the values and of x. */
#define SPARSE_T_SIZES_OF(rows, cols, values, x) (sizeof *(rows) | sizeof *(cols) << 8 | sizeof *(values) << 16 | sizeof *(x) << 24)

#ifdef SPC_SPARSE_T_BASE

typedef struct {
    char unused;
} sparse_t;

static inline void sparse_t_write(sparse_t *engine, int number, uintptr_t value)
{
    (void)engine;
    /* The engine must see the stores to x. */
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
    ((volatile uint32_t *)(SPC_SPARSE_T_BASE))[number] = (uint32_t)value;
}

/* The core waits while the FIFO is empty. */
static inline int32_t sparse_t_read(sparse_t *engine)
{
    (void)engine;
    return ((volatile int32_t *)(SPC_SPARSE_T_BASE))[SPARSE_T_FIFO];
}

static inline void sparse_t_finish(sparse_t *engine)
{
    (void)engine;
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
}

#else

#ifdef __GNUC__
#define SPARSE_T_FAIL() __builtin_trap()
#else
#include <stdlib.h>
#define SPARSE_T_FAIL() abort()
#endif

typedef struct {
    uintptr_t registers[SPARSE_T_FIFO];
    /* The items that have been read, and those of the whole run. */
    size_t taken, count;
} sparse_t;

/* `array` counts the bytes of the sizes' register. The first two arrays have no sign. */
static inline int32_t sparse_t_element(const sparse_t *engine, int base, int array, size_t at)
{
    const void *start = (const void *)engine->registers[base];
    switch (engine->registers[SPARSE_T_SIZES] >> 8 * array & 0xFF) {
    case 1:
        return array < 2 ? ((const uint8_t *)start)[at] : ((const int8_t *)start)[at];
    case 2:
        return array < 2 ? ((const uint16_t *)start)[at] : ((const int16_t *)start)[at];
    default:
        return ((const int32_t *)start)[at];
    }
}

static inline size_t sparse_t_items_per_entry(const sparse_t *engine)
{
    return engine->registers[SPARSE_T_VALUES_BASE] ? 2 : 1;
}

/* It stops the program if items are left over. */
static inline void sparse_t_finish(sparse_t *engine)
{
    if (engine->taken != engine->count)
        SPARSE_T_FAIL();
}

static inline void sparse_t_write(sparse_t *engine, int number, uintptr_t value)
{
    sparse_t_finish(engine);
    engine->registers[number] = value;
    if (number == SPARSE_T_NUM_ROWS) {
        engine->taken = 0;
        engine->count = sparse_t_items_per_entry(engine) * (size_t)sparse_t_element(engine, SPARSE_T_ROWS_BASE, 0, value);
    }
}

/* Variant 1 gives the input of each entry. Variant 2 gives its weight, and then its input. */
static inline int32_t sparse_t_read(sparse_t *engine)
{
    const size_t items = sparse_t_items_per_entry(engine), entry = engine->taken / items;
    if (engine->taken == engine->count)
        SPARSE_T_FAIL();
    if (++engine->taken % items)
        return sparse_t_element(engine, SPARSE_T_VALUES_BASE, 2, entry);
    return sparse_t_element(engine, SPARSE_T_X_BASE, 3, (size_t)sparse_t_element(engine, SPARSE_T_COLS_BASE, 1, entry));
}

#endif
#endif
