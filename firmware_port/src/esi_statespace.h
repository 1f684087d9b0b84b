/* A linear state-space model. With u the scaled inputs of esi_lines.h, each after its delay,
 *
 *   outputs = levels + C s + D u,   s += (A - I) s + B u
 *
 * A slow pole keeps its digits in A - I, and what each += rounds away is carried into the next, so single
 * precision serves poles very near 1. A step takes (order + outputs) * (order + inputs) multiplications. */
#ifndef ESI_STATESPACE_H
#define ESI_STATESPACE_H

#include "esi_lines.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ESI_STATESPACE_REALS(inputs, order, depth) (2 * (size_t)(order) + (size_t)(inputs) * ((size_t)(depth) + 1))

typedef struct {
    size_t inputs, order, outputs;
    size_t depth; /* the longest delay, plus 2 */
    const esi_channel *channels;
    const esi_real *system; /* [A - I, B; C, D] by rows */
    const esi_real *levels; /* outputs */
    const esi_real *steady; /* order rows of inputs: the state at rest, for each input at 1 */
} esi_statespace;

/* The first complete sample will start the model from the state `initial`. With NULL, as after a gap, it
 * starts at rest. */
void esi_statespace_init(const esi_statespace *model, esi_lines *lines, esi_real *memory,
                         const esi_real *initial);

/* Writes the outputs for x, or NaN. */
esi_status esi_statespace_step(const esi_statespace *model, esi_lines *lines, esi_real *memory,
                               const esi_real *x, esi_real *outputs);

#ifdef __cplusplus
}
#endif
#endif
