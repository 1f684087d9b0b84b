/* `memory` holds the state, the delayed inputs, the state's pending moves, and the lines. */
#include "esi_statespace.h"

void esi_statespace_init(const esi_statespace *model, esi_lines *lines, esi_real *memory,
                         const esi_real *initial)
{
    esi_lines_init(lines);
    esi_fill(memory, 0, ESI_STATESPACE_REALS(model->inputs, model->order, model->depth));
    if (initial) {
        esi_copy(memory, initial, model->order);
        lines->preset = 1;
    }
}

esi_status esi_statespace_step(const esi_statespace *model, esi_lines *lines, esi_real *memory,
                               const esi_real *x, esi_real *outputs)
{
    const size_t order = model->order, inputs = model->inputs, width = order + inputs, depth = model->depth;
    esi_real *state = memory, *u = state + order, *moves = u + inputs, *values = moves + order;
    const esi_real *row = model->system;
    const int starting = !lines->started && !lines->preset;
    esi_status status = esi_lines_push(model->channels, inputs, depth, lines, values, x);
    if (lines->started) {
        if (starting) {
            for (size_t i = 0; i < inputs; i++) u[i] = values[i * depth + esi_lines_place(lines, depth, 1)];
            for (size_t k = 0; k < order; k++) state[k] = esi_dot(model->steady + k * inputs, u, inputs);
        }
        for (size_t i = 0; i < inputs; i++)
            u[i] = values[i * depth + esi_lines_place(lines, depth, model->channels[i].delay)];
        for (size_t k = 0; k < order; k++, row += width) moves[k] += esi_dot(row, state, width);
        for (size_t k = 0; k < model->outputs; k++, row += width) {
            outputs[k] = model->levels[k] + esi_dot(row, state, width);
            status = esi_worse(status, esi_checked(outputs + k));
        }
        for (size_t k = 0; k < order; k++) {
            const esi_real before = state[k];
            state[k] += moves[k];
            moves[k] -= state[k] - before;
        }
    }
    if (status != ESI_OK) esi_fill(outputs, ESI_NAN, model->outputs);
    return status;
}
