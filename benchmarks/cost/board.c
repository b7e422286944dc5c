/* Serves an exported shield on QEMU's mps2-an386 (a Cortex-M4F), over two pipes of the host.
 * It reads a measurement and a proposal, and writes the action, the code, and the SysTick ticks of the step. */
#include <stdint.h>
#include "shield.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
enum { SYSTICK_MASK = 0xFFFFFF, SYSTICK_FROM_THE_PROCESSOR = 5, FULL_ACCESS_TO_THE_FPU = 0xF << 20 };
/* From Arm's semihosting specification. */
enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, READING = 1, WRITING = 5, APPLICATION_EXIT = 0x20026 };

static int host(int call, uintptr_t argument) {
    register int result __asm__("r0") = call;
    register uintptr_t passed __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(result) : "r"(passed) : "memory");
    return result;
}

static int host_with(int call, uintptr_t first, uintptr_t second, uintptr_t third) {
    const uintptr_t arguments[3] = {first, second, third};
    return host(call, (uintptr_t)arguments);
}

static __attribute__((noinline)) void serve(void) {
    static shield_memory memory;
    float in[SHIELD_MEASUREMENTS + SHIELD_ACTIONS];
    float out[SHIELD_ACTIONS + 2];
    const int requests = host_with(OPEN, (uintptr_t) "requests", READING, sizeof "requests" - 1);
    const int answers = host_with(OPEN, (uintptr_t) "answers", WRITING, sizeof "answers" - 1);
    shield_reset(&memory);
    while (host_with(READ, requests, (uintptr_t)in, sizeof in) == 0) {
        const uint32_t before = SYSTICK_VALUE;
        const int code = shield_step(&memory, in, in + SHIELD_MEASUREMENTS, out);
        const uint32_t ticks = (before - SYSTICK_VALUE) & SYSTICK_MASK;
        out[SHIELD_ACTIONS] = (float)code;
        out[SHIELD_ACTIONS + 1] = (float)ticks;
        host_with(WRITE, answers, (uintptr_t)out, sizeof out);
    }
}

void start(void) {
    COPROCESSOR_ACCESS |= FULL_ACCESS_TO_THE_FPU;
    __asm__ volatile("dsb\nisb");
    SYSTICK_RELOAD = SYSTICK_MASK;
    SYSTICK_CONTROL = SYSTICK_FROM_THE_PROCESSOR;
    serve();
    host(EXIT, APPLICATION_EXIT);
}

/* The top of the stack, and where to begin. QEMU loads all else from the ELF file into zeroed RAM. */
__attribute__((section(".vectors"), used)) static const uintptr_t vectors[] = {0x20400000, (uintptr_t)start};
