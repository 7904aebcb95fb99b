/* How a driver gets its arguments. The process ends after one call, so nothing is freed. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { ALIGNMENT = 64, POISON = 0xFF };

static char *allocate(size_t bytes)
{
    char *block = malloc(bytes + ALIGNMENT);
    if (!block)
        exit(EXIT_FAILURE);
    return memset(block + ALIGNMENT - (uintptr_t)block % ALIGNMENT, POISON, bytes);
}

/* A block that has `skipped` bytes of room before what is read. */
static void *receive(size_t skipped, size_t bytes)
{
    char *block = allocate(skipped + bytes);
    if (fread(block + skipped, 1, bytes, stdin) != bytes)
        exit(EXIT_FAILURE);
    return block;
}

