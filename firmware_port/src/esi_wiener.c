#include "esi_wiener.h"

/* The [7/6] Pade form gives tanh(x / 8) as a fraction, and three doublings of the angle give tanh(x). */
esi_real esi_tanh(esi_real x)
{
    const esi_real h = esi_max(esi_min(x, 20), -20) / 8, s = h * h;
    esi_real above = h * (1 + s * (ESI_REAL(5.0) / 39 + s * (ESI_REAL(2.0) / 715 + s * (1 / ESI_REAL(135135.0)))));
    esi_real below = 1 + s * (ESI_REAL(6.0) / 13 + s * (ESI_REAL(10.0) / 429 + s * (ESI_REAL(4.0) / 19305)));
    for (int i = 0; i < 3; i++) {
        const esi_real product = above * below;
        below = above * above + below * below;
        above = product + product;
    }
    return above / below;
}

esi_status esi_wiener_step(const esi_wiener *model, esi_lines *lines, esi_real *memory, const esi_real *x,
                           esi_real *estimates)
{
    const esi_statespace *linear = &model->linear;
    const size_t outputs = linear->outputs;
    const esi_real *unit = model->units;
    esi_real *z = memory + ESI_STATESPACE_REALS(linear->inputs, linear->order, linear->depth);
    const esi_status status = esi_statespace_step(linear, lines, memory, x, z);
    for (size_t k = 0; k < outputs; k++) {
        esi_real sum = 0;
        for (size_t i = 0; i < model->neurons; i++, unit += outputs + 2)
            sum += unit[0] * esi_tanh(unit[1] + esi_dot(unit + 2, z, outputs));
        estimates[k] = status == ESI_OK ? model->levels[k] + sum : ESI_NAN;
    }
    return status;
}
