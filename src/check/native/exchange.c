/* How a driver gets its arguments. It allocates each of them once, so nothing is freed. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { ALIGNMENT = 64, POISON = 0xFF };

/* An aligned block, whose floats are NaNs until they are written. */
static char *allocate(size_t bytes)
{
    char *block = malloc(bytes + ALIGNMENT);
    if (!block)
        exit(EXIT_FAILURE);
    return memset(block + ALIGNMENT - (uintptr_t)block % ALIGNMENT, POISON, bytes);
}

/* Fills a block from standard input. */
static void fill(void *block, size_t bytes)
{
    if (fread(block, 1, bytes, stdin) != bytes)
        exit(EXIT_FAILURE);
}

/* A block that has `skipped` bytes of room before what is read. */
static void *receive(size_t skipped, size_t bytes)
{
    char *block = allocate(skipped + bytes);
    fill(block + skipped, bytes);
    return block;
}

