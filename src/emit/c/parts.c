/* A call does the parts from `first` to before `end`, in the workspace of the first. Each part has rows of its own. */
struct parts {
    size_t first, end;
};
#define ALL_PARTS ((struct parts){0, CORES})

/* Where a part starts, when the cores divide `count` things evenly. */
INLINE size_t share(size_t count, size_t part)
{
    return count / CORES * part + least(count % CORES, part);
}

#ifdef PART_STARTS
/* Where each part starts in the arrays, block after block, and then where the last one ends. */
static const struct part_start {
    size_t value, index, run, row;
} part_starts[] = {PART_STARTS};
#endif
