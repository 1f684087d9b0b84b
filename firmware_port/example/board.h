/* All that the example needs of its board: one serial line. */
#ifndef BOARD_H
#define BOARD_H

/* Waits for a byte. Negative once the line has ended, which a UART's never does. */
int board_read(void);
void board_write(char byte);

#endif
