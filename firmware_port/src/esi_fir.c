#include "esi_fir.h"

esi_status esi_fir_step(const esi_fir *model, esi_lines *lines, esi_real *memory, const esi_real *x,
                        esi_real *estimate)
{
    const size_t length = model->length, depth = model->depth;
    esi_real sum = 0;
    *estimate = ESI_NAN;
    if (esi_lines_push(model->channels, model->inputs, depth, lines, memory, x) != ESI_OK) return ESI_BAD_INPUT;
    for (size_t i = 0; i < model->inputs; i++) {
        const esi_real *taps = model->taps + i * length, *line = memory + i * depth;
        const size_t first = esi_lines_place(lines, depth, model->channels[i].delay);
        const size_t unwrapped = depth - first < length ? depth - first : length;
        sum += esi_dot(taps, line + first, unwrapped) + esi_dot(taps + unwrapped, line, length - unwrapped);
    }
    *estimate = model->level + sum;
    return esi_checked(estimate);
}
