/* For each call, reads a range of steps and all the model's memory, and writes the status and what may have changed. */
#define JOINED(name, end) name##end
#define OWN(name, end) JOINED(name, end)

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
    void *inputs[OWN(MACROS, _INPUTS) + 1];
    void *outputs[OWN(MACROS, _OUTPUTS) + 1];
    for (int index = 0; index != OWN(MACROS, _INPUTS); index++)
        inputs[index] = allocate(OWN(SYMBOL, _inputs)[index].bytes);
    for (int index = 0; index != OWN(MACROS, _OUTPUTS); index++)
        outputs[index] = allocate(OWN(SYMBOL, _outputs)[index].bytes);
    void *arena = allocate(OWN(MACROS, _ARENA));

    /* The caller compares this with what it is about to send, since each would wait for the other if they differed. */
    uint64_t bytes[2] = { 0, OWN(MACROS, _ARENA) };
    for (int index = 0; index != OWN(MACROS, _INPUTS); index++)
        bytes[0] += OWN(SYMBOL, _inputs)[index].bytes;
    for (int index = 0; index != OWN(MACROS, _OUTPUTS); index++)
        bytes[1] += OWN(SYMBOL, _outputs)[index].bytes;
    fwrite(bytes, sizeof bytes, 1, stdout);

    while (fflush(stdout) == 0 && fread(&call, sizeof call, 1, stdin) == 1) {
        for (int index = 0; index != OWN(MACROS, _INPUTS); index++)
            fill(inputs[index], OWN(SYMBOL, _inputs)[index].bytes);
        for (int index = 0; index != OWN(MACROS, _OUTPUTS); index++)
            fill(outputs[index], OWN(SYMBOL, _outputs)[index].bytes);
        fill(arena, OWN(MACROS, _ARENA));

        /* The signal ends code that would never return. */
        alarm(call.most_seconds);
        const void *const *given = (const void *const *)inputs;
        int32_t status = call.is_whole ? OWN(SYMBOL, _run)(given, outputs, arena)
                                       : OWN(SYMBOL, _steps)(given, outputs, arena, call.first, call.end);
        alarm(0);

        fwrite(&status, sizeof status, 1, stdout);
        for (int index = 0; index != OWN(MACROS, _OUTPUTS); index++)
            fwrite(outputs[index], 1, OWN(SYMBOL, _outputs)[index].bytes, stdout);
        fwrite(arena, 1, OWN(MACROS, _ARENA), stdout);
    }
    return 0;
}
