/* Start-up and UART 0 of an Arm MPS2 board with the AN386 image, a Cortex-M4. */
#include <stdint.h>

#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_INTERRUPT_CLEAR REGISTER(0x4000400C)
#define UART_BAUD_DIVIDER REGISTER(0x40004010)
#define INTERRUPT_ENABLE REGISTER(0xE000E100)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)

enum { TX_FULL = 1, RX_FULL = 2 };                       /* state; RX_FULL also names the interrupt */
enum { TX_ENABLE = 1, RX_ENABLE = 2, RX_INTERRUPT = 8 }; /* control */
enum { CLOCK_HZ = 25000000, BAUD = 115200 };
enum { RING = 512 }; /* the UART holds one byte, and a step may outlast a line */

int main(void);
void reset(void);

/* From mps2.ld. A size is the address of its symbol. */
extern uint32_t data_start[], data_image[], data_words[], bss_start[], bss_words[];

static volatile uint8_t ring[RING];
static volatile uint32_t received, taken;

static void receive(void)
{
    UART_INTERRUPT_CLEAR = RX_FULL;
    while ((UART_STATE & RX_FULL) && received - taken < RING) ring[received++ % RING] = (uint8_t)UART_DATA;
}

int board_read(void)
{
    uint8_t byte;
    while (received == taken) {
        /* Masked, an interrupt still ends the sleep, but cannot slip in between the test and the sleep. */
        __asm__ volatile("cpsid i" ::: "memory");
        receive();
        if (received == taken) __asm__ volatile("wfi");
        __asm__ volatile("cpsie i; isb" ::: "memory");
    }
    byte = ring[taken % RING];
    taken++;
    return byte;
}

void board_write(char byte)
{
    while (UART_STATE & TX_FULL) {}
    UART_DATA = (uint8_t)byte;
}

static void halt(void)
{
    for (;;) __asm__ volatile("wfi");
}

void reset(void)
{
    COPROCESSOR_ACCESS |= UINT32_C(0xF) << 20; /* the FPU */
    __asm__ volatile("dsb; isb" ::: "memory");
    for (uintptr_t i = 0; i < (uintptr_t)data_words; i++) data_start[i] = data_image[i];
    for (uintptr_t i = 0; i < (uintptr_t)bss_words; i++) bss_start[i] = 0;
    UART_BAUD_DIVIDER = CLOCK_HZ / BAUD;
    UART_CONTROL = TX_ENABLE | RX_ENABLE | RX_INTERRUPT;
    INTERRUPT_ENABLE = 1;
    main();
    halt();
}

/* Reset, 14 exceptions, and interrupt 0. mps2.ld puts the top of the stack before them. */
__attribute__((section(".vectors"), used)) static void (*const vectors[16])(void) = {
    reset, halt, halt, halt, halt, halt, halt, halt, halt, halt, halt, halt, halt, halt, halt, receive,
};
