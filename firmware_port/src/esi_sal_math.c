/* SAL's arithmetic. It has its own functions so that every target gives the same bits, without libm. */
#include "esi_sal_parts.h"

esi_real esi_sal_sqrt(esi_real value)
{
    esi_real scale = 1, root = 1;
    if (!(value > ESI_TINY && value < 1 / ESI_TINY)) return value > 1 ? 1 / ESI_TINY : 0;
    for (; value > 2; value /= 4) scale *= 2;
    for (; value < ESI_REAL(0.5); value *= 4) scale /= 2;
    for (int i = 0; i < 5; i++) root = (root + value / root) / 2;
    return scale * root;
}

/* To about 1e-6, which is plenty for a threshold. */
esi_real esi_sal_log(esi_real value)
{
    esi_real halvings = 0, z;
    for (value = esi_min(value, ESI_LARGEST); value > ESI_REAL(1.4); value /= 2) halvings += 1;
    z = (value - 1) / (value + 1);
    return halvings * ESI_REAL(0.6931471805599453) + 2 * z * (1 + z * z * (1 / ESI_REAL(3.0) + z * z / 5));
}

/* The same, for a value that is not negative. Large ones count as 40. */
esi_real esi_sal_expm1(esi_real value)
{
    const esi_real part = esi_min(value, 40) / 1024;
    esi_real result = part * (1 + part / 2 * (1 + part / 3 * (1 + part / 4)));
    for (int i = 0; i < 10; i++) result *= result + 2;
    return result;
}

void esi_sal_add_scaled(esi_real *to, esi_real scale, const esi_real *from, size_t n)
{
    for (size_t i = 0; i < n; i++) to[i] += scale * from[i];
}

void esi_sal_scale(esi_real *values, esi_real scale, size_t n)
{
    for (size_t i = 0; i < n; i++) values[i] *= scale;
}

void esi_sal_combine(esi_real *sum, const esi_real *rows, const esi_real *weights, size_t n)
{
    esi_fill(sum, 0, n);
    for (size_t i = 0; i < n; i++) esi_sal_add_scaled(sum, weights[i], rows + i * n, n);
}

size_t esi_sal_largest(const esi_real *values, size_t n)
{
    size_t best = 0;
    esi_real most = 0;
    for (size_t i = 1; i < n; i++) {
        if (values[i] > most) {
            best = i;
            most = values[i];
        }
    }
    return best;
}
