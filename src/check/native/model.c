/* Serves calls of a whole model until standard input ends. For each, it reads a range of steps and all the model's
 * memory, and writes the status and what may have changed.
 *
 * model.rs defines SYMBOL and MACROS as the prefixes of the names in the model's header.
 */

/* Joining takes two macros, so that the name is expanded first. */
#define JOINED(name, end) name##end
#define SUFFIXED(name, end) JOINED(name, end)

#if defined __unix__ || defined __APPLE__
#include <unistd.h>
#else
#define alarm(seconds)
#endif

int main(void)
{
    struct {
        uint64_t is_whole, first, end, most_seconds;
    } call;
    void *inputs[SUFFIXED(MACROS, _INPUTS) + 1];
    void *outputs[SUFFIXED(MACROS, _OUTPUTS) + 1];
    for (int index = 0; index != SUFFIXED(MACROS, _INPUTS); index++)
        inputs[index] = allocate(SUFFIXED(SYMBOL, _inputs)[index].bytes);
    for (int index = 0; index != SUFFIXED(MACROS, _OUTPUTS); index++)
        outputs[index] = allocate(SUFFIXED(SYMBOL, _outputs)[index].bytes);
    void *arena = allocate(SUFFIXED(MACROS, _ARENA));

    /* The caller compares this with what it is about to send, since each would wait for the other if they differed. */
    struct {
        uint64_t inputs, outputs_and_arena;
    } bytes = { 0, SUFFIXED(MACROS, _ARENA) };
    for (int index = 0; index != SUFFIXED(MACROS, _INPUTS); index++)
        bytes.inputs += SUFFIXED(SYMBOL, _inputs)[index].bytes;
    for (int index = 0; index != SUFFIXED(MACROS, _OUTPUTS); index++)
        bytes.outputs_and_arena += SUFFIXED(SYMBOL, _outputs)[index].bytes;
    fwrite(&bytes, sizeof bytes, 1, stdout);

    while (fflush(stdout) == 0 && fread(&call, sizeof call, 1, stdin) == 1) {
        for (int index = 0; index != SUFFIXED(MACROS, _INPUTS); index++)
            fill(inputs[index], SUFFIXED(SYMBOL, _inputs)[index].bytes);
        for (int index = 0; index != SUFFIXED(MACROS, _OUTPUTS); index++)
            fill(outputs[index], SUFFIXED(SYMBOL, _outputs)[index].bytes);
        fill(arena, SUFFIXED(MACROS, _ARENA));

        /* The signal ends code that would never return. */
        alarm(call.most_seconds);
        const void *const *given = (const void *const *)inputs;
        int32_t status = call.is_whole ? SUFFIXED(SYMBOL, _run)(given, outputs, arena)
                                       : SUFFIXED(SYMBOL, _steps)(given, outputs, arena, call.first, call.end);
        alarm(0);

        fwrite(&status, sizeof status, 1, stdout);
        for (int index = 0; index != SUFFIXED(MACROS, _OUTPUTS); index++)
            fwrite(outputs[index], 1, SUFFIXED(SYMBOL, _outputs)[index].bytes, stdout);
        fwrite(arena, 1, SUFFIXED(MACROS, _ARENA), stdout);
    }
    return 0;
}
