/* A PC as the board, with standard input and output as the line. */
#include <stdio.h>

#include "board.h"

int board_read(void)
{
    return getchar();
}

void board_write(char byte)
{
    putchar(byte);
    if (byte == '\n') fflush(stdout);
}
