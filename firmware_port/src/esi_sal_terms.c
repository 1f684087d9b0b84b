/* The numbering of monomials. With its variables ascending, a monomial's number is that of the first of its
 * degree, plus C(variable + position, position + 1) for each factor, so products need no table. */
#include "esi_sal_parts.h"

static size_t place(const esi_sal *s, size_t position, size_t variable)
{
    return s->places[position * (s->settings->variables + 1) + variable];
}

/* Writes a monomial's variables, and returns how many there are. */
static size_t factorise(const esi_sal *s, size_t monomial, uint16_t *variables)
{
    size_t count = 0, variable = s->settings->variables;
    while (s->firsts[count + 1] <= monomial) count++;
    monomial -= s->firsts[count];
    for (size_t i = count; i-- > 0;) {
        while (place(s, i, variable) > monomial) variable--;
        monomial -= place(s, i, variable);
        variables[i] = (uint16_t)variable;
    }
    return count;
}

void esi_sal_tabulate(const esi_sal *s)
{
    const size_t n = s->settings->variables, degree = s->settings->degree;
    s->firsts[0] = 0;
    s->firsts[1] = 1;
    for (size_t i = 0; i < 2 * degree; i++) {
        uint16_t *places = s->places + i * (n + 1);
        places[0] = 0;
        for (size_t v = 1; v <= n; v++) places[v] = (uint16_t)(places[v - 1] + (i ? place(s, i - 1, v) : 1));
        s->firsts[i + 2] = (uint16_t)(s->firsts[i + 1] + places[n]);
    }
    for (size_t term = 0; term < s->settings->candidates; term++) {
        uint16_t *factors = s->factors + term * degree;
        for (size_t i = factorise(s, term, factors); i < degree; i++) factors[i] = (uint16_t)n;
    }
}

size_t esi_sal_degree_of(const esi_sal *s, size_t term)
{
    size_t degree = 0;
    while (s->firsts[degree + 1] <= term) degree++;
    return degree;
}

size_t esi_sal_number(const esi_sal *s, const uint16_t *variables, size_t count)
{
    size_t number = s->firsts[count];
    for (size_t i = 0; i < count; i++) number += place(s, i, variables[i]);
    return number;
}

size_t esi_sal_divisor(const esi_sal *s, size_t term, unsigned mask)
{
    size_t count = 0, number = 0;
    for (const uint16_t *factor = esi_sal_factors_of(s, term); mask; mask >>= 1, factor++)
        if (mask & 1) number += place(s, count++, *factor);
    return s->firsts[count] + number;
}

size_t esi_sal_times_power(const esi_sal *s, size_t monomial, size_t variable, size_t power)
{
    uint16_t variables[2 * ESI_SAL_HIGHEST_DEGREE];
    const size_t count = factorise(s, monomial, variables);
    size_t i = count;
    for (; i > 0 && variables[i - 1] > variable; i--) variables[i - 1 + power] = variables[i - 1];
    for (size_t k = 0; k < power; k++) variables[i + k] = (uint16_t)variable;
    return esi_sal_number(s, variables, count + power);
}

esi_real esi_sal_product(const esi_sal *s, size_t term, size_t other)
{
    const uint16_t *a = esi_sal_factors_of(s, term), *a_end = a + esi_sal_degree_of(s, term);
    const uint16_t *b = esi_sal_factors_of(s, other), *b_end = b + esi_sal_degree_of(s, other);
    size_t count = 0, number = 0;
    while (a != a_end || b != b_end) number += place(s, count++, b == b_end || (a != a_end && *a < *b) ? *a++ : *b++);
    return esi_sal_moments(s)[s->firsts[count] + number];
}

/* Each degree is made of leading parts of the degree below, times one variable. */
void esi_sal_expand(const esi_sal *s, esi_real weight)
{
    esi_real *next = s->monomials;
    *next++ = weight;
    for (size_t i = 0; i < 2 * s->settings->degree; i++) {
        const esi_real *lower = s->monomials + s->firsts[i];
        for (size_t v = 0; v < s->settings->variables; v++) {
            const size_t length = place(s, i, v + 1) - place(s, i, v);
            const esi_real value = s->scaled[v];
            for (size_t k = 0; k < length; k++) *next++ = value * lower[k];
        }
    }
}
