/* A Wiener model: a state-space model, whose outputs z drive a network of tanh units for each output.
 *
 *   estimate = level + sum over units of weight * tanh(bias + slopes . z)
 *
 * Beside the state-space step, each unit takes outputs + 18 multiplications and a division. It needs no
 * libm, so a controller and a PC give the same bits. */
#ifndef ESI_WIENER_H
#define ESI_WIENER_H

#include "esi_statespace.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ESI_WIENER_REALS(inputs, order, depth, outputs) (ESI_STATESPACE_REALS(inputs, order, depth) + (size_t)(outputs))

typedef struct {
    esi_statespace linear;
    size_t neurons;
    const esi_real *units;  /* for each output, `neurons` rows: weight, bias, then a slope for each z */
    const esi_real *levels; /* outputs */
} esi_wiener;

/* Start with esi_statespace_init on `linear`. Writes an estimate for each output, or NaN. */
esi_status esi_wiener_step(const esi_wiener *model, esi_lines *lines, esi_real *memory, const esi_real *x,
                           esi_real *estimates);

/* Within a few units in the last place. */
esi_real esi_tanh(esi_real x);

#ifdef __cplusplus
}
#endif
#endif
