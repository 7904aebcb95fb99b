/* A qemu plugin. At each write, it prints how many instructions ran since the system call before. */
#include <stdint.h>
#include <stdio.h>

/* Debian has no header for qemu's plugins. */
int qemu_plugin_version = 1;
size_t qemu_plugin_tb_n_insns(void *);
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t, void (*)(uint64_t, void *));
void qemu_plugin_register_vcpu_tb_exec_inline(void *, int, void *, uint64_t);
void qemu_plugin_register_vcpu_syscall_cb(uint64_t, void (*)(uint64_t, unsigned, int64_t));

enum { ADD = 0, ARM_WRITE = 4, RISCV_WRITE = 64 };
static uint64_t instructions;

static void on_translation(uint64_t id, void *block)
{
    qemu_plugin_register_vcpu_tb_exec_inline(block, ADD, &instructions, qemu_plugin_tb_n_insns(block));
}

static void on_system_call(uint64_t id, unsigned cpu, int64_t number)
{
    if (number == ARM_WRITE || number == RISCV_WRITE)
        fprintf(stderr, "%llu\n", (unsigned long long)instructions);
    instructions = 0;
}

int qemu_plugin_install(uint64_t id, void *info, int count, char **arguments)
{
    qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation);
    qemu_plugin_register_vcpu_syscall_cb(id, on_system_call);
    return 0;
}
