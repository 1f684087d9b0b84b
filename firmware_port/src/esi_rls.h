/* Recursive least squares with an intercept, which forgets only in the directions that the inputs excite.
 *
 * The information matrix is kept as U'DU and updated by Givens rotations without square roots, so it
 * cannot lose its definiteness in single precision. A step takes about 1.5 * (inputs + 2)^2
 * multiplications, whatever the data.
 *
 * With m = inputs + 1, `memory` holds: the present model, in the form of esi_linear.h; D (m); U with the
 * target as a last column (m rows of m + 1), for centred signals; three short averages a row; scratch. */
#ifndef ESI_RLS_H
#define ESI_RLS_H

#include "esi_linear.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ESI_RLS_SAVED_REALS(inputs) (((size_t)(inputs) + 1) * ((size_t)(inputs) + 8))
#define ESI_RLS_REALS(inputs) (ESI_RLS_SAVED_REALS(inputs) + (size_t)(inputs) + 2)

typedef struct {
    size_t inputs;
    size_t learned; /* samples, counted up to inputs + 1 */
    esi_real forgetting;
} esi_rls;

/* Starts from nothing. Returns ESI_BAD_INPUT unless inputs > 0 and 0 < forgetting <= 1. */
esi_status esi_rls_init(esi_rls *rls, esi_real *memory, size_t inputs, esi_real forgetting);

/* After init: goes on from the first ESI_RLS_SAVED_REALS of another's memory, and its `learned`. */
void esi_rls_load(esi_rls *rls, esi_real *memory, const esi_real *saved, size_t learned);

/* Writes the estimate for x, then learns y unless it is NaN. */
esi_status esi_rls_step(esi_rls *rls, esi_real *memory, const esi_real *x, esi_real y, esi_real *estimate);

#ifdef __cplusplus
}
#endif
#endif
