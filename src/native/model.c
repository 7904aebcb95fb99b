/* Reads a range of steps and all the model's memory, and writes the status and what the model may have changed. */
#define JOINED(name, end) name##end
#define OWN(name, end) JOINED(name, end)

int main(void)
{
    const struct {
        uint64_t is_whole, first, end;
    } *call = receive(0, sizeof *call);
    const void *inputs[OWN(MACROS, _INPUTS) + 1];
    void *outputs[OWN(MACROS, _OUTPUTS) + 1];
    for (int index = 0; index != OWN(MACROS, _INPUTS); index++)
        inputs[index] = receive(0, OWN(SYMBOL, _inputs)[index].bytes);
    for (int index = 0; index != OWN(MACROS, _OUTPUTS); index++)
        outputs[index] = receive(0, OWN(SYMBOL, _outputs)[index].bytes);
    void *arena = receive(0, OWN(MACROS, _ARENA));

    int32_t status = call->is_whole ? OWN(SYMBOL, _run)(inputs, outputs, arena)
                                    : OWN(SYMBOL, _steps)(inputs, outputs, arena, call->first, call->end);

    fwrite(&status, sizeof status, 1, stdout);
    for (int index = 0; index != OWN(MACROS, _OUTPUTS); index++)
        fwrite(outputs[index], 1, OWN(SYMBOL, _outputs)[index].bytes, stdout);
    fwrite(arena, 1, OWN(MACROS, _ARENA), stdout);
    return 0;
}
