/* A static linear model, written around a centre so that large offsets cost no digits:
 *
 *   estimate = centre[inputs] + weights[0] + sum over j of weights[j + 1] * (x[j] - centre[j])
 *
 * A model is one array: inputs + 1 centres, then inputs + 1 weights. It has no state. */
#ifndef ESI_LINEAR_H
#define ESI_LINEAR_H

#include "esi_base.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ESI_LINEAR_REALS(inputs) (2 * ((size_t)(inputs) + 1))

/* Writes the estimate for x, or NaN. Work: one multiplication an input. */
esi_status esi_linear_predict(const esi_real *model, size_t inputs, const esi_real *x, esi_real *estimate);

#ifdef __cplusplus
}
#endif
#endif
