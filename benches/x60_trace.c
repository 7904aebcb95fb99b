/* A qemu plugin that records the last call of one function, as x60.py describes.
 *
 * It takes entry=ADDRESS in hexadecimal, and folder=PATH. In that folder, blocks.txt gets the addresses of each
 * translated block on a line, and visits.bin a `Visit` for each block that the call ran.
 */
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Debian ships no header for plugins. These are from version 1 of qemu's interface. */
typedef uint64_t PluginId;
typedef struct Translation Translation;
typedef struct Instruction Instruction;
enum { NO_REGISTERS = 0, LOADS_AND_STORES = 3 };
int qemu_plugin_version = 1;
extern size_t qemu_plugin_tb_n_insns(const Translation *);
extern Instruction *qemu_plugin_tb_get_insn(const Translation *, size_t);
extern uint64_t qemu_plugin_insn_vaddr(const Instruction *);
extern size_t qemu_plugin_insn_size(const Instruction *);
extern void qemu_plugin_register_vcpu_tb_trans_cb(PluginId, void (*)(PluginId, Translation *));
extern void qemu_plugin_register_vcpu_tb_exec_cb(Translation *, void (*)(unsigned, void *), int, void *);
extern void qemu_plugin_register_vcpu_mem_cb(Instruction *, void (*)(unsigned, uint32_t, uint64_t, void *), int, int, void *);
extern void qemu_plugin_register_atexit_cb(PluginId, void (*)(PluginId, void *), void *);

enum { CACHE_BYTES = 32 << 10, LINE_BYTES = 64, WAYS = 4, SET_COUNT = CACHE_BYTES / LINE_BYTES / WAYS };

typedef struct {
    uint64_t line, last_use;
} Way;

typedef struct {
    uint32_t number;
    uint64_t first_byte, end_byte;
} Block;

typedef struct {
    uint32_t block, misses;
} Visit;

static Way code_cache[SET_COUNT][WAYS], data_cache[SET_COUNT][WAYS];
static uint64_t access_count, entry, caller_end, previous_end;
static bool is_recording;
static Visit visit;
static FILE *block_file, *visit_file;
static const char *folder;

static FILE *open_output(const char *name)
{
    char path[FILENAME_MAX];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    FILE *file = fopen(path, "wb");
    if (!file) {
        perror(path);
        exit(1);
    }
    return file;
}

static void access_line(Way cache[SET_COUNT][WAYS], uint64_t line)
{
    Way *set = cache[line % SET_COUNT], *oldest = set;
    access_count++;
    for (Way *way = set; way < set + WAYS; way++) {
        if (way->line == line) {
            way->last_use = access_count;
            return;
        }
        if (way->last_use < oldest->last_use)
            oldest = way;
    }
    *oldest = (Way){line, access_count};
    visit.misses++;
}

static void access_data(unsigned core, uint32_t kind, uint64_t address, void *context)
{
    access_line(data_cache, address / LINE_BYTES);
}

static void enter_block(unsigned core, void *context)
{
    const Block *block = context;
    if (is_recording) {
        fwrite(&visit, sizeof visit, 1, visit_file);
        is_recording = block->first_byte != caller_end;
    } else if (block->first_byte == entry) {
        fclose(visit_file);
        visit_file = open_output("visits.bin");
        caller_end = previous_end;
        is_recording = true;
    }
    previous_end = block->end_byte;
    visit = (Visit){block->number, 0};
    for (uint64_t line = block->first_byte / LINE_BYTES; line * LINE_BYTES < block->end_byte; line++)
        access_line(code_cache, line);
}

static void translate(PluginId plugin, Translation *translation)
{
    static uint32_t block_count;
    Block *block = malloc(sizeof *block);
    block->number = block_count++;
    block->first_byte = qemu_plugin_insn_vaddr(qemu_plugin_tb_get_insn(translation, 0));
    for (size_t index = 0; index < qemu_plugin_tb_n_insns(translation); index++) {
        Instruction *instruction = qemu_plugin_tb_get_insn(translation, index);
        fprintf(block_file, " %" PRIu64, qemu_plugin_insn_vaddr(instruction));
        block->end_byte = qemu_plugin_insn_vaddr(instruction) + qemu_plugin_insn_size(instruction);
        qemu_plugin_register_vcpu_mem_cb(instruction, access_data, NO_REGISTERS, LOADS_AND_STORES, NULL);
    }
    fputs("\n", block_file);
    qemu_plugin_register_vcpu_tb_exec_cb(translation, enter_block, NO_REGISTERS, block);
}

static void close_outputs(PluginId plugin, void *context)
{
    fclose(block_file);
    fclose(visit_file);
}

int qemu_plugin_install(PluginId plugin, const void *machine, int count, char **arguments)
{
    if (count != 2)
        return 1;
    entry = strtoull(strchr(arguments[0], '=') + 1, NULL, 16);
    folder = strdup(strchr(arguments[1], '=') + 1);
    block_file = open_output("blocks.txt");
    visit_file = open_output("visits.bin");
    qemu_plugin_register_vcpu_tb_trans_cb(plugin, translate);
    qemu_plugin_register_atexit_cb(plugin, close_outputs, NULL);
    return 0;
}
