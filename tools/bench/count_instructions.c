/* A plug-in for qemu-aarch64 7.2. Whenever the guest calls getppid, it prints the instructions
 * that have run so far. Debian does not ship QEMU's header, so the few calls are declared here. */
#include <inttypes.h>
#include <stddef.h>
#include <stdio.h>

enum { GETPPID = 173, READS_NO_REGISTERS = 0 };

void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t plugin, void *on_translation);
void qemu_plugin_register_vcpu_syscall_cb(uint64_t plugin, void *on_call);
void qemu_plugin_register_vcpu_tb_exec_cb(void *block, void *on_run, int flags, size_t given);
size_t qemu_plugin_tb_n_insns(void *block);

int qemu_plugin_version = 1;
static __thread uint64_t total;

static void on_run(unsigned cpu, size_t instructions) { total += instructions; }

static void on_translation(uint64_t plugin, void *block) {
    size_t instructions = qemu_plugin_tb_n_insns(block);
    qemu_plugin_register_vcpu_tb_exec_cb(block, on_run, READS_NO_REGISTERS, instructions);
}

static void on_call(uint64_t plugin, unsigned cpu, int64_t number) {
    if (number == GETPPID) {
        printf("%" PRIu64 "\n", total);
        fflush(stdout);
    }
}

int qemu_plugin_install(uint64_t plugin) {
    qemu_plugin_register_vcpu_tb_trans_cb(plugin, on_translation);
    qemu_plugin_register_vcpu_syscall_cb(plugin, on_call);
    return 0;
}
