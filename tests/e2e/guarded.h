/* Memory between guard pages, for the programs that call kernels and models. */
#if __STDC_HOSTED__
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>
#else
#include "freestanding.h"
#endif

enum { PAGE = 4096, POISON = 0xFF };

struct region {
    char *base, *data;
    size_t pages;
};

static void require(int holds, const char *what)
{
    if (!holds)
        exit(write(2, what, strlen(what)) < 0 ? 2 : 1);
}

static struct region guarded(size_t bytes, size_t alignment, int flush)
{
    struct region region = { .pages = (bytes + PAGE - 1) / PAGE * PAGE };
    char *all = mmap(NULL, region.pages + 2 * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(all != MAP_FAILED, "mmap failed");
    region.base = all + PAGE;
    mprotect(region.base, region.pages, PROT_READ | PROT_WRITE);
    memset(region.base, POISON, region.pages);
    region.data = region.base + (flush ? (region.pages - bytes) / alignment * alignment : 0);
    return region;
}

static void release(struct region region)
{
    munmap(region.base - PAGE, region.pages + 2 * PAGE);
}

static void require_poison(struct region region, const char *what)
{
    for (size_t at = 0; at < region.pages / 8; at++)
        require(((uint64_t *)region.base)[at] == UINT64_MAX, what);
}
