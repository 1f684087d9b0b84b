/* A polynomial in lags of the inputs and of the target. A variable is one lag of one signal, and
 *
 *   estimate = centre + scale * sum over terms of coefficient * product of (variable - its centre) / its scale
 *
 * The target's lags take y, or the estimate where y is missing or suspect. The estimate is NaN while a
 * variable in use is. A step takes a division for each variable and `degree` multiplications for each term. */
#ifndef ESI_NARX_H
#define ESI_NARX_H

#include "esi_base.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ESI_NARX_REALS(inputs, variables, depth) \
    (2 * ((size_t)(variables) + 1) + ((size_t)(inputs) + 1) * (size_t)(depth))

enum { ESI_NARX_PATIENCE = 3 }; /* suspect targets in a row, after which the plant is believed */

typedef struct {
    size_t signal; /* an input, or `inputs` for the target */
    size_t lag;    /* 0 is the present input */
} esi_variable;

typedef struct {
    size_t inputs, variables, terms, degree;
    size_t depth, target_depth;       /* the longest lag, but at least 1; and the target's longest */
    const esi_variable *lags;         /* variables */
    const esi_real *centres, *scales; /* variables, then the target's */
    const uint16_t *factors;          /* `degree` variables for each term, padded with `variables` */
    const esi_real *coefficients;     /* terms */
    esi_real low, high;               /* the bounds of a free run; their middle fifth is the range learned */
    esi_real suspect_error;           /* a target further from the estimate is kept out of the lags */
    int target_power;                 /* the most lags of the target in one term */
    int simulating;                   /* the lags take the estimate even where there is a target */
} esi_narx;

typedef struct {
    size_t head;
    size_t measured, offered; /* the latest steps whose target entered the lags, or at least came */
    size_t sound;             /* the latest targets that were not suspect */
    size_t filled;            /* steps since the start, up to `depth` */
    unsigned suspects;        /* targets kept out in succession */
    esi_real last_error;      /* of the last suspect */
    int blank;                /* the target's lags have no value yet */
    int diverged;             /* the last estimate was held at a bound */
} esi_narx_state;

/* Also after a gap in the samples. */
void esi_narx_init(const esi_narx *model, esi_narx_state *state, esi_real *memory);

/* Writes the estimate for x, or NaN, and moves the lags on. y may be NaN. */
esi_status esi_narx_step(const esi_narx *model, esi_narx_state *state, esi_real *memory, const esi_real *x,
                         esi_real y, esi_real *estimate);

#ifdef __cplusplus
}
#endif
#endif
