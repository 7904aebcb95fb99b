/* Checks what spc's code assumes of this core's matrix unit. Build it alone, with -march=rv64gcv.
 *
 * The status is 0 if all holds, 1 if something does not, and 3 on a core of another VLEN.
 * If it dies of an illegal instruction, the core has no such unit.
 */
#include <stdint.h>
#include <stdio.h>
#include <string.h>

enum { /* sizes */ };
enum { BYTES = VLEN / 8, SUMS = SIDE * SIDE };

struct test {
    const char *claim;
    void (*run)(const struct test *, int32_t *sums);
    int32_t first_sum;
    uint8_t x[2 * BYTES];
    int8_t weights[BYTES];
    uint8_t masks[BYTES];
    int32_t expected[SUMS];
};

/* Not inlined, because a call is what tells every compiler that the vector registers change. */
#define RUNNER(name, set_type, mask, instruction)                                                                \
    __attribute__((noinline)) static void name(const struct test *test, int32_t *sums)                           \
    {                                                                                                            \
        __asm__ volatile(set_type "\n vl2re8.v v8, (%0)\n vl1re8.v v4, (%1)\n vl1re8.v " mask ", (%2)\n"         \
                                  "vl2re8.v v16, (%3)\n" instruction "\n vs2r.v v16, (%3)"                       \
                         :                                                                                       \
                         : "r"(test->x), "r"(test->weights), "r"(test->masks), "r"(sums)                         \
                         : "t0", "memory");                                                                      \
    }

/* functions */

static const struct test tests[] = {
    /* cases */
};

int main(void)
{
    unsigned long bytes;
    int status = 0;
    __asm__ volatile("csrr %0, vlenb" : "=r"(bytes));
    if (bytes != BYTES) {
        printf("This core has VLEN %lu, and the code needs %d.\n", 8 * bytes, VLEN);
        return WRONG_CORE;
    }
    for (size_t number = 0; number < sizeof tests / sizeof *tests; number++) {
        const struct test *test = &tests[number];
        int32_t sums[SUMS];
        for (int at = 0; at < SUMS; at++)
            sums[at] = test->first_sum;
        test->run(test, sums);
        int holds = memcmp(sums, test->expected, sizeof sums) == 0;
        printf("%s  %s\n", holds ? "holds" : "FAILS", test->claim);
        fflush(stdout);
        status |= !holds;
    }
    return status;
}
