/* Writes the timer ticks of each step of an export to the UART. cortex_m4.py fills in the name and data. */
#include "NAME.h"
#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)
#define RESET_CONTROL REGISTER(0xE000ED0C)

/* steps */

int main(void)
{
    static NAME_t s;
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;
    NAME_init(&s);
    for (const NAME_real *row = steps; row < steps + sizeof steps / sizeof *steps; row += NAME_INPUTS + 1) {
        uint32_t ticks = TIMER_VALUE;
        NAME_step(&s, row, row[NAME_INPUTS]);
        ticks -= TIMER_VALUE;
        for (int shift = 28; shift >= 0; shift -= 4) board_write("0123456789abcdef"[(ticks >> shift) & 15]);
        board_write('\n');
    }
    RESET_CONTROL = 0x05FA0004; /* which ends QEMU, under -no-reboot */
    return 0;
}
