#include "decimal.h"

#include <math.h>
#include <stdint.h>

enum { FARTHEST_EXPONENT = 300 };

static int is_digit(char c)
{
    return c >= '0' && c <= '9';
}

/* Steps over a sign, and tells whether it was a minus. */
static int read_sign(const char **text)
{
    const char c = **text;
    if (c == '-' || c == '+') ++*text;
    return c == '-';
}

/* Powers of ten up to 1e22 are exact, so for most readings this rounds only once. */
static double times_power_of_ten(double value, int exponent)
{
    double power = 1;
    for (; exponent > 22; exponent -= 22) value *= 1e22;
    for (; exponent < -22; exponent += 22) value /= 1e22;
    for (int i = 0; i < exponent || i < -exponent; i++) power *= 10;
    return exponent < 0 ? value / power : value * power;
}

double decimal_read(const char *text)
{
    const int negative = read_sign(&text);
    uint64_t mantissa = 0;
    int exponent = 0, digits = 0, in_fraction = 0;
    double value;
    for (; is_digit(*text) || (*text == '.' && !in_fraction); text++) {
        if (*text == '.') {
            in_fraction = 1;
            continue;
        }
        digits++;
        if (mantissa < UINT64_C(1000000000000000000)) mantissa = 10 * mantissa + (uint64_t)(*text - '0');
        else exponent++;
        exponent -= in_fraction;
    }
    if (digits && (*text == 'e' || *text == 'E')) {
        int written = 0, sign;
        text++;
        sign = read_sign(&text) ? -1 : 1;
        for (digits = 0; is_digit(*text); text++, digits++)
            if (written < 10 * FARTHEST_EXPONENT) written = 10 * written + (*text - '0');
        exponent += sign * written;
    }
    if (!digits || *text) return (double)NAN;
    value = times_power_of_ten((double)mantissa, exponent);
    return negative ? -value : value;
}

static char *write_digits(uint64_t number, int digits, char *text)
{
    for (int i = digits; i-- > 0; number /= 10) text[i] = (char)('0' + number % 10);
    return text + digits;
}

void decimal_write(double value, int digits, char *text)
{
    const uint64_t unit = (uint64_t)times_power_of_ten(1, digits - 1); /* of the first digit */
    const double size = value < 0 ? -value : value;
    uint64_t mantissa;
    int exponent = 0;
    while (size > 0 && exponent > -FARTHEST_EXPONENT && times_power_of_ten(size, -exponent) < 1) exponent--;
    while ((double)(10 * unit) <= times_power_of_ten(size, digits - 1 - exponent) + 0.5) exponent++;
    mantissa = (uint64_t)(times_power_of_ten(size, digits - 1 - exponent) + 0.5);
    if (value < 0) *text++ = '-';
    text = write_digits(mantissa / unit, 1, text);
    *text++ = '.';
    text = write_digits(mantissa % unit, digits - 1, text);
    *text++ = 'e';
    *text++ = exponent < 0 ? '-' : '+';
    *write_digits((uint64_t)(exponent < 0 ? -exponent : exponent), 3, text) = '\0';
}
