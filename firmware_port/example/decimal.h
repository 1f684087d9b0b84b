/* Decimal numbers without stdio, whose own conversions need a heap. Both are good to about 15 digits. */
#ifndef DECIMAL_H
#define DECIMAL_H

enum { DECIMAL_SIZE = 24 };

/* The value of all of `text`, such as -1.5e3, or NaN if that is no number. */
double decimal_read(const char *text);

/* Writes a finite value with 2 to 15 significant digits, such as -1.500e+003, in at most DECIMAL_SIZE bytes. */
void decimal_write(double value, int digits, char *text);

#endif
